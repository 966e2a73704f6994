"""What `prepare` was asked for, and the command that a refusal offers in its place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from dpcl_cli.errors import DpclError
from dpcl_cli.system import shell_line

Result = TypeVar("Result")

MAX_CURES = 4
KEY_OPTIONS = ("images", "labels", "classes", "encoding", "rename", "exif", "snap", "skip_empty", "bands")


@dataclass(frozen=True)
class Command:
    kind: str
    path: Path
    run: Path
    name: str | None = None
    images: str | None = None
    labels: str | None = None
    classes: str | None = None
    encoding: str | None = None
    snap: bool = False
    split_files: Sequence[Path] = ()
    val_share: float | None = None
    rename: str | None = None
    exif: str | None = None
    skip_empty: bool = False
    bands: str | None = None

    @property
    def keys(self) -> dict[str, Any]:
        """The options that stand for keys of dataset.yaml."""
        keys = {key: getattr(self, key) for key in KEY_OPTIONS}
        return {key: value for key, value in keys.items() if value is not None and value is not False}

    @property
    def flags(self) -> list[str]:
        given = [
            ("--as", self.name),
            *((option_name(key), value) for key, value in self.keys.items() if value is not True),
            *(("--split-file", file) for file in self.split_files),
            ("--val-share", self.val_share),
        ]
        words = [word for flag, value in given if value is not None for word in (flag, str(value))]
        return words + [option_name(key) for key, value in self.keys.items() if value is True]

    def __str__(self) -> str:
        path = [] if self.kind == "demo" else [str(self.path)]
        return shell_line(["dpcl", "prepare", self.kind, *path, *self.flags, "--run", str(self.run)])


def option_name(key: str) -> str:
    return f"--{key.replace('_', '-')}"


class Refusal(DpclError):
    """An error with a fix. `cure` holds new values for fields of `Command`, and `lead` introduces that command."""

    def __init__(self, cause: str, lead: str, **cure: Any) -> None:
        super().__init__(cause)
        self.lead, self.cure = lead, cure


@dataclass
class Cures:
    """The command with all fixes so far. `prepare` continues after a refusal, so one message lists every fix."""

    command: Command
    refusals: list[Refusal] = field(default_factory=list)

    def get_past(self, step: Callable[[Command], Result]) -> Result:
        """Run the step. Each time it refuses, apply its fix to the command and run it again."""
        for _ in range(MAX_CURES):
            try:
                return step(self.command)
            except Refusal as refusal:
                self._take(refusal)
        raise self.refusals[-1]

    def explain(self, error: DpclError) -> DpclError:
        """What to tell the user of the error that ended the work. Its last line is a command."""
        if isinstance(error, Refusal) and error not in self.refusals:
            self._take(error)
        if not self.refusals:
            return DpclError(f"{error}\nAfter you fix this, run the command again:\n{self.command}")
        reasons = ".\n".join(f"{refusal}\n{refusal.lead}" for refusal in self.refusals)
        return DpclError(f"{reasons}:\n{self.command}")

    def _take(self, refusal: Refusal) -> None:
        self.refusals.append(refusal)
        self.command = replace(self.command, **refusal.cure)
