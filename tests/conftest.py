import gc
import json
import os
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dpcl_cli.cli.main import app
from tests.data.miniatures import write_folder

TINY = Path(__file__).with_name("tiny.yaml")

# Test networks are too small to gain from threads, and tests run side by side.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.pop("DPCL_RUN", None)
gc.set_threshold(100_000)  # each full collection walks all of torch


class Dpcl:
    """Runs commands on one run directory, in this process."""

    def __init__(self, run):
        self.run = Path(run)

    def invoke(self, *arguments):
        words = [str(word) for word in arguments]
        return CliRunner().invoke(app, words, env={"DPCL_RUN": str(self.run)}, catch_exceptions=False)

    def __call__(self, *arguments):
        """The JSON result of a command that must succeed. Its notices are kept in `said`."""
        result = self.invoke(*arguments, "--json")
        assert result.exit_code == 0, result.stderr
        self.said = result.stderr
        return json.loads(result.stdout)

    def refuses(self, *arguments):
        """The message of a command that must exit as for a user's mistake."""
        result = self.invoke(*arguments)
        assert result.exit_code == 2, result.output
        return result.stderr[result.stderr.index("Error:") :]

    def follows(self, *arguments):
        """The result of the command that a refusal ends with. The refusal is kept in `refusal`."""
        self.refusal = self.refuses(*arguments)
        program, *words = shlex.split(self.refusal.splitlines()[-1])
        assert program == "dpcl"
        return self(*words)


def pytest_runtest_setup(item):
    for device in filter(item.get_closest_marker, ("cuda", "mps")):
        import torch

        if not getattr(torch, device).is_available():
            pytest.skip(f"no {device} device")


@pytest.fixture(scope="session")
def shared():
    if not os.environ.get("DPCL_SHARED"):
        pytest.skip("DPCL_SHARED is not set")
    return Path(os.environ["DPCL_SHARED"])


@pytest.fixture
def dpcl(tmp_path, monkeypatch):
    """An empty run, with the working directory beside it."""
    monkeypatch.chdir(tmp_path)
    return Dpcl(tmp_path / "run")


@pytest.fixture
def prepared(dpcl, tmp_path):
    """A run with the tiny recipe and the dataset `town`, whose files are the test's own."""
    dpcl("prepare", "folder", write_folder(tmp_path / "town"), "--recipe", TINY)
    return dpcl


@pytest.fixture(scope="session")
def trained_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    dpcl = Dpcl(folder / "run")
    dpcl("prepare", "folder", write_folder(folder / "town"), "--recipe", TINY)
    dpcl("prepare", "folder", write_folder(folder / "city", flat=True, splits={"val": range(10, 15)}))
    dpcl("train-seg")
    return dpcl.run


@pytest.fixture
def trained(dpcl, trained_original):
    """A copy of a run with ssdp, styles and seg v1 from `town`, and the five-frame target `city`."""
    shutil.copytree(trained_original, dpcl.run)
    return dpcl
