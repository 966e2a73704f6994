"""What `prepare` was asked for, and the command that asks for it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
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

    @property
    def keys(self) -> dict[str, Any]:
        """The options that stand for keys of dataset.yaml."""
        keys = {key: getattr(self, key) for key in ("images", "labels", "classes", "encoding")}
        return {key: value for key, value in keys.items() if value is not None} | ({"snap": True} if self.snap else {})

    @property
    def flags(self) -> list[str]:
        given = [
            ("--as", self.name),
            *((f"--{key}", value) for key, value in self.keys.items() if key != "snap"),
            *(("--split-file", file) for file in self.split_files),
            ("--val-share", self.val_share),
        ]
        return [word for flag, value in given if value is not None for word in (flag, str(value))] + [
            "--snap"
        ] * self.snap

    @property
    def command(self) -> str:
        place = [] if self.kind == "demo" else [str(self.path)]
        return shlex.join(["dpcl", "prepare", self.kind, *place, *self.flags, "--run", str(self.run)])
