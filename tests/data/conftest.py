import pytest

from dpcl_cli.runs.run import Run


@pytest.fixture
def run(tmp_path):
    return Run.at(tmp_path / "run")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "données de rue"
