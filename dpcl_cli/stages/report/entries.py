"""The run's versions as the page tells of them: state, descent, settings and scores."""

from dataclasses import dataclass
from typing import Any

from dpcl_cli.recipes import DEFAULTS, Values
from dpcl_cli.runs.files import read_json
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import RESULTS, Version
from dpcl_cli.stages.status import status


@dataclass(frozen=True, eq=False)
class Entry:
    version: Version
    state: str
    recipe: str | None
    inputs: dict[str, str]
    settings: Values
    """Those that are not at their defaults."""
    result: dict[str, Any]
    scores: dict[str, Any] | None
    """The content of results.json, if the version has one and it is intact."""
    parents: tuple["Entry", ...]
    """The segmenters that it scores or fine-tunes, or else the projector that it builds on."""
    demo: bool

    @property
    def parent(self) -> "Entry | None":
        """The one that it stands under. The scores of an average stand by themselves."""
        return self.parents[0] if len(self.parents) == 1 else None

    @property
    def stage(self) -> str:
        return self.version.stage

    def setting(self, key: str) -> Any:
        if key == "seg.weights" and "weights" in self.inputs:  # a file is recorded among the inputs instead
            return self.inputs["weights"]
        unrecorded = self.state == "damaged" or "imported" in self.inputs
        return self.settings.get(key, "unknown" if unrecorded else DEFAULTS.get(key))


def read_entries(run: Run) -> list[Entry]:
    """In the order of the stages, and oldest first within each."""
    entries: list[Entry] = []
    for described in status(run, [])["versions"]:
        version = Version(run, described["stage"], int(described["version"].removeprefix("v")))
        record, parents = version.record, _parents(version, entries)
        scored = RESULTS in record["files"]
        scores = read_json(version.path / RESULTS) if scored and version.is_intact(RESULTS) else None
        state = "damaged" if scored and scores is None else described["state"]
        on_demo_data = any(reference.get("kind") == "demo" for reference in record["inputs"].values())
        entries.append(
            Entry(
                version=version,
                state=state,
                recipe=described["recipe"],
                inputs=described["inputs"],
                settings=described["settings"],
                result={} if state == "damaged" else described["result"],
                scores=scores,
                parents=parents,
                demo=on_demo_data or any(parent.demo for parent in parents),
            )
        )
    return entries


def _parents(version: Version, earlier: list[Entry]) -> tuple[Entry, ...]:
    """Matched by hash too, as a deleted version's number may have gone to another."""
    inputs = version.record["inputs"]
    role = "seg" if version.stage in ("eval", "tta") else "from" if "from" in inputs else "ssdp"
    references = [each for name, each in inputs.items() if name.partition(":")[0] == role]
    stage = "ssdp" if role == "ssdp" else "seg"
    return tuple(entry for entry in earlier if entry.stage == stage and entry.version.reference in references)


def differing_settings(entries: list[Entry]) -> list[str]:
    """The keys on which these versions disagree."""
    known = [entry for entry in entries if entry.state != "damaged"]
    keys = sorted({key for entry in known for key in entry.settings})
    return [key for key in keys if any(entry.setting(key) != known[0].setting(key) for entry in known)]


def newest_of_each_parent(entries: list[Entry], limit: int) -> list[Entry]:
    """Of `entries`, which come newest first, the first `limit` that have different parents."""
    newest: dict[tuple[Entry, ...], Entry] = {}
    for entry in entries:
        newest.setdefault(entry.parents, entry)
    return list(newest.values())[:limit]
