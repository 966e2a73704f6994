"""Reference folders keep their hashes, on which trained versions rest, and their refusals."""

import json
import shlex
from pathlib import Path

import pytest

# For each command: the lines of any refusal, and then what the command that it ends with gives.
PINNED = json.loads(Path(__file__).with_name("pinned.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("command", PINNED)
def test_a_folder_gives_its_pinned_hash_or_refusal(dpcl, shared, command):
    Path("SHARED").symlink_to(shared)  # so that no path needs quotes
    kind, folder = command.split()
    words = ["prepare", kind, f"SHARED/{folder}"]
    for expected in PINNED[command]:
        if isinstance(expected, str):
            summary = dpcl.run / "data" / dpcl(*words)["name"] / "dataset.json"
            assert json.loads(summary.read_text())["hash"] == expected
        else:
            refusal = dpcl.refuses(*words).removeprefix("Error: ")
            assert refusal.replace(str(dpcl.run), "RUN").replace(f"{Path.cwd()}/", "").splitlines() == expected
            words = shlex.split(refusal.splitlines()[-1])[1:]
