"""Numbered versions of a stage's output: finding them, claiming one for writing, and finishing it."""

import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from dpcl_cli import __version__
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.files import PARTIAL_SUFFIX, hash_file, hash_json, read_json, write_json
from dpcl_cli.runs.run import Run
from dpcl_cli.system import when_not_busy

STAGES = ("ssdp", "styles", "seg", "eval", "tta")
WEIGHTS, CENTRES, RESULTS = "weights.safetensors", "centres.safetensors", "results.json"
CHECKPOINTS = "checkpoint"
RECORD_KEYS = {"state", "settings", "inputs", "recipe", "files", "result"}

# The cures for overflow and for a lack of memory. They change the result, yet must not cost an unfinished training.
ADJUSTABLE = {"ssdp": {"runtime.precision", "ssdp.accumulate"}, "seg": {"runtime.precision", "seg.accumulate"}}

Inputs = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Version:
    run: Run
    stage: str
    number: int

    def __str__(self) -> str:
        return f"{self.stage}/{self.name}"

    @property
    def name(self) -> str:
        return f"v{self.number}"

    @property
    def path(self) -> Path:
        return self.run.path / self.stage / self.name

    @property
    def record(self) -> dict[str, Any]:
        """The content of stage.json; for a half-written version, an empty one in the state "damaged"."""
        try:
            record = read_json(self.path / "stage.json")
            if isinstance(record, dict) and record.keys() >= RECORD_KEYS:
                return record
        except (FileNotFoundError, ValueError):
            pass
        return {**{key: {} for key in RECORD_KEYS}, "state": "damaged"}

    @property
    def finished(self) -> bool:
        return self.record["state"] == "finished"

    @property
    def result(self) -> dict[str, Any]:
        return self.record["result"]

    @property
    def hash(self) -> str:
        return hash_json(self.record["files"])

    @property
    def reference(self) -> dict[str, Any]:
        """How a later version records this one among its inputs."""
        return {"version": self.name, "hash": self.hash}

    def input_hash(self, name: str) -> str | None:
        return self.record["inputs"].get(name, {}).get("hash")

    def upstream(self, stage: str) -> "Version | None":
        """The very version of an earlier stage that this one was made from."""
        if (reference := self.record["inputs"].get(stage)) is None:
            return None
        # Found by hash, so that one that was made again can stand in for a damaged one.
        equals = [version for version in finished_versions(self.run, stage) if version.hash == reference["hash"]]
        equals.sort(key=lambda version: version.name != reference["version"])
        if not equals:
            original = self.run.path / stage / reference["version"]
            raise DpclError(f"{self} was made from {original}, which is now missing or has changed. Restore it.")
        return next((version for version in equals[:-1] if version.is_whole), equals[-1])

    @property
    def is_whole(self) -> bool:
        return all(map(self.is_intact, self.record["files"]))

    def has_settings(self, settings: dict[str, Any], adjusted: bool = False) -> bool:
        """Whether it was made with these settings; if `adjusted`, the adjustable ones aside."""
        own, ignored = self.record["settings"], ADJUSTABLE.get(self.stage, set()) if adjusted else set()
        return all(own.get(key) == settings.get(key) for key in {*own, *settings} - ignored)

    def is_intact(self, name: str) -> bool:
        return (self.path / name).is_file() and hash_file(self.path / name) == self.record["files"].get(name)

    def file(self, name: str) -> Path:
        """One of the finished version's files, checked against its hash."""
        if not self.is_intact(name):
            raise DpclError(
                f"{self.path / name} is missing or damaged. Restore it, or repeat the command that made {self}."
            )
        return self.path / name

    def finish(self, result: dict[str, Any], *files: str) -> None:
        """Seal the version. `files` are its content; pictures and logs are not."""
        hashes = {name: hash_file(self.path / name) for name in files}
        sealed = {"state": "finished", "finished": _now(), "files": hashes, "result": result}
        write_json(self.path / "stage.json", {**self.record, **sealed})
        shutil.rmtree(self.path / CHECKPOINTS, ignore_errors=True)


def all_versions(run: Run, stage: str) -> list[Version]:
    """Oldest first."""
    matches = (re.fullmatch(r"v([1-9]\d*)", folder.name) for folder in (run.path / stage).glob("v*"))
    return [Version(run, stage, number) for number in sorted(int(match[1]) for match in matches if match)]


def finished_versions(run: Run, stage: str) -> list[Version]:
    return [version for version in all_versions(run, stage) if version.finished]


def named_version(run: Run, stage: str, name: str) -> Version:
    """The finished version called "v2" (or "2")."""
    for version in all_versions(run, stage):
        if name.strip().lower() in (version.name, str(version.number), str(version)):
            if not version.finished:
                raise DpclError(f"{version.path} is {version.record['state']}. `dpcl status` shows the next command.")
            return version
    known = ", ".join(version.name for version in finished_versions(run, stage))
    cure = f"Choose from: {known}." if known else "None has finished yet: see `dpcl status`."
    raise DpclError(f"The run {run.path} has no {stage} version '{name}'. {cure}")


@contextmanager
def claim(
    run: Run, stage: str, settings: dict[str, Any], inputs: Inputs, facts: dict[str, Any] | None = None, **notes: Any
) -> Iterator[Version]:
    """The version for these settings and inputs: a finished one, or else one that is locked for writing.

    The `notes` are recorded at each attempt, and the `facts` only at the first.
    """
    version = _matching_version(run, stage, settings, inputs)
    if version and version.finished:  # needs no lock, so a read-only run can answer
        yield version
        return
    run.create()
    with ExitStack() as held:
        with run.lock(stage, wait_seconds=60):
            numbers = [0, *(existing.number for existing in all_versions(run, stage))]
            version = _matching_version(run, stage, settings, inputs) or Version(run, stage, max(numbers) + 1)
            held.enter_context(run.lock(str(version), wait_seconds=0.5))  # `status` may be peeking at the lock
            if not version.finished:
                first = (facts or {}) if version.record["state"] == "damaged" else version.record
                kept = {key: first[key] for key in facts or () if key in first}
                _begin(version, {"settings": settings, "inputs": inputs, **kept, **notes})
        yield version


def _matching_version(run: Run, stage: str, settings: dict[str, Any], inputs: Inputs) -> Version | None:
    def hashes(inputs: Inputs) -> dict[str, str]:
        return {name: reference["hash"] for name, reference in inputs.items()}

    for state in ("finished", "unfinished"):
        for version in reversed(all_versions(run, stage)):
            alike = version.record["state"] == state and hashes(version.record["inputs"]) == hashes(inputs)
            if alike and version.has_settings(settings, adjusted=state == "unfinished") and version.is_whole:
                return version
    return None


def _begin(version: Version, description: dict[str, Any]) -> None:
    for earlier in all_versions(version.run, version.stage):
        if earlier != version and earlier.record["state"] == "damaged":
            say(f"{earlier.path} is half-written or damaged. It is left as it is, and can be deleted.")
    for leftover in version.path.rglob(f".*{PARTIAL_SUFFIX}"):
        leftover.unlink()
    libraries = {name: metadata.version(name) for name in ("torch", "torchvision", "numpy", "scikit-learn")}
    record = {
        "state": "unfinished",
        "started": version.record.get("started", _now()),
        "command": list(version.run.command or ("dpcl", *sys.argv[1:])),
        "libraries": {"dpcl": __version__, "python": sys.version.split()[0], **libraries},
        "recipe": {},
        **description,
        "files": {},
        "result": {},
    }
    if version.path.exists():
        write_json(version.path / "stage.json", record)
    else:  # the folder appears with its record, so a kill cannot leave a nameless version
        staging = version.path.with_name(".new")
        write_json(staging / "stage.json", record)
        when_not_busy(lambda: staging.rename(version.path))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
