import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    if not os.environ.get("DPCL_SHARED"):
        pytest.skip("DPCL_SHARED is not set")
    return Path(os.environ["DPCL_SHARED"])
