"""A run directory: its format version, its remembered recipe, its datasets and its locks."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import read_json, write_json
from dpcl_cli.runs.locks import Lock

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Run:
    path: Path
    command: tuple[str, ...] = field(default=(), compare=False)
    """What new versions record as their command, if not this process's own."""

    @classmethod
    def at(cls, path: Path) -> "Run":
        """The run at `path`, which need not exist yet."""
        run = cls(path.expanduser())
        if run.path.is_file():
            raise DpclError(f"{path} is a file, not a run directory. Name a folder with --run.")
        if (found := run._record()["format_version"]) > FORMAT_VERSION:
            raise DpclError(
                f"The run {path} has format version {found}, and this dpcl reads up to {FORMAT_VERSION}. Upgrade dpcl."
            )
        return run

    @classmethod
    def existing(cls, path: Path) -> "Run":
        run = cls.at(path)
        if not run.exists:
            raise DpclError(f"There is no run at {path}. Name one with --run, or start one with `dpcl prepare`.")
        return run

    @property
    def exists(self) -> bool:
        return (self.path / "run.json").is_file()

    def create(self) -> None:
        if not self.exists:
            write_json(self.path / "run.json", {"format_version": FORMAT_VERSION})

    def _record(self) -> dict[str, Any]:
        if not self.exists:
            return {"format_version": FORMAT_VERSION}
        try:
            record = read_json(self.path / "run.json")
            return {**record, "format_version": int(record["format_version"])}
        except (ValueError, KeyError, TypeError):
            raise DpclError(
                f"{self.path / 'run.json'} is damaged. Restore it, or replace its text with "
                f'{{"format_version": {FORMAT_VERSION}}}: only the remembered recipe and plans are lost.'
            ) from None

    @property
    def recipe(self) -> dict[str, Any] | None:
        return self.noted("recipe", None)

    def noted(self, key: str, default: Any) -> Any:
        return self._record().get(key, default)

    def note(self, key: str, value: Any) -> None:
        if value != self.noted(key, None):
            write_json(self.path / "run.json", {**self._record(), key: value})

    def dataset_folder(self, name: str) -> Path:
        return self.path / "data" / name

    def datasets(self) -> dict[str, dict[str, Any]]:
        """The summary of each prepared dataset, in the order of their first preparation."""
        summaries = {}
        for file in self.path.glob("data/*/dataset.json"):
            try:
                summaries[file.parent.name] = read_json(file)
            except ValueError:
                raise DpclError(f"{file} is damaged. Delete it and prepare that dataset again.") from None
        return dict(sorted(summaries.items(), key=lambda item: item[1]["prepared"]))

    def trainable_datasets(self) -> list[str]:
        return [name for name, summary in self.datasets().items() if summary["splits"].get("train")]

    def lock(self, subject: str, wait_seconds: float = 0) -> AbstractContextManager[None]:
        """The sole right to write `subject`, such as "seg/v1"."""
        return self.lock_of(subject).held(wait_seconds)

    def is_locked(self, subject: str) -> bool:
        return self.lock_of(subject).is_held

    def lock_of(self, subject: str) -> Lock:
        return Lock(self.path / ".locks" / f"{subject.replace('/', '-')}.lock", self.path / subject)
