"""A prepared dataset: its frames, and how to read them."""

import json
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.description import read_description
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.images import UnusableFile, decode_image, image_names, orient, read_file, resize_label
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.files.split_files import find_split_files
from dpcl_cli.data.prepared.stamps import Stamp, current_stamp
from dpcl_cli.errors import DpclError, suggest
from dpcl_cli.runs.files import hash_file
from dpcl_cli.runs.run import Run

BENCHMARKS = ("gtav", "cityscapes", "bdd", "mapillary", "synthia", "acdc")
ALIASES = {"bdd100k": "bdd", "gta5": "gtav"}


@dataclass(frozen=True, slots=True)
class Frame:
    image_file: Stamp
    label_file: Stamp
    height: int
    width: int
    orientation: int  # the EXIF orientation under which the image fits its label
    group: str | None  # ACDC's condition
    centroids: np.ndarray = field(compare=False, repr=False)  # M×3: class, y, x, for each class in each tile

    @property
    def image(self) -> str:
        return self.image_file.path

    @property
    def label(self) -> str:
        return self.label_file.path

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Frame":
        image, label = Stamp(**record["image"]), Stamp(**record["label"])
        centroids = np.array(record["centroids"], np.int32).reshape(-1, 3)
        return cls(image, label, record["height"], record["width"], record["orientation"], record["group"], centroids)


@dataclass(frozen=True)
class Dataset:
    name: str
    kind: str
    root: Path
    hash: str
    classes: tuple[str, ...]
    scored: tuple[str, ...]
    stuff: tuple[str, ...]
    eval_height: int | None
    encoding: Encoding = field(repr=False)
    splits: dict[str, list[Frame]] = field(repr=False)
    run: Run = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    departures: tuple[str, ...] = ()  # from the paper's use of a benchmark dataset, such as "a held-out split"

    def training_frames(self) -> list[Frame]:
        if frames := self.splits.get("train"):
            return frames
        raise DpclError(
            f"The dataset {self.name} has no train split to train on. "
            "Prepare it again with --val-share 0.1, or with its frames in train/ and val/ folders."
        )

    def scoring_frames(self) -> list[Frame]:
        if frames := self.splits.get("val"):
            return frames
        raise DpclError(
            f"The dataset {self.name} has no val split to score. "
            "Prepare it again with its val/ folders in place, or hold out a share with --val-share 0.1."
        )

    def read_image(self, frame: Frame) -> np.ndarray:
        try:
            pixels, _ = decode_image(self._content(frame.image_file), self.root / frame.image)
        except UnusableFile as fault:
            raise self._changed(f"Cannot use {fault.path}: {fault.reason}") from None
        return orient(pixels, frame.orientation)

    def read_label(self, frame: Frame, *, at_own_size: bool = False) -> np.ndarray:
        """Class indices, at the image's size unless `at_own_size`."""
        try:
            label = decode_label(self._content(frame.label_file), self.root / frame.label)
        except UnusableFile as fault:
            raise self._changed(f"Cannot use {fault.path}: {fault.reason}") from None
        classes = label.translate(self.encoding.class_of)
        return classes if at_own_size else resize_label(classes, (frame.height, frame.width))

    def _content(self, stamp: Stamp) -> bytes:
        content = read_file(self.root / stamp.path)
        if len(content) != stamp.size:
            raise UnusableFile(self.root / stamp.path, "it has changed since it was prepared")
        return content

    def check_unchanged(self, frames: Iterable[Frame]) -> None:
        """Stop unless the dataset, and each of `frames`, is as it was when prepared."""
        folders = [self.root / folder for folder in self.summary["image_folders"]]
        if self.kind != "demo" and not any(folder.is_dir() for folder in folders):
            raise DpclError(
                f"The dataset {self.name} is no longer at {self.root}. "
                f"If it has moved, trained versions stay valid after: {self._command('NEW_PATH')}"
            )
        for frame in frames:
            for stamp in (frame.image_file, frame.label_file):
                if not stamp.is_untouched(self.root):
                    self._check_content(self.root / stamp.path, stamp.sha256)
        described = self.summary["description_hash"]
        if described and read_description(self.root).hash != described:
            raise self._changed(f"{self.root / 'dataset.yaml'} has changed since {self.name} was prepared")
        if (added := count_images(self.root, self.summary["image_folders"]) - self.summary["image_count"]) > 0:
            raise self._changed(f"{self.root} has gained {added} images since it was prepared", "Remove them")
        self._check_split_files()
        self._check_skipped()

    def _check_split_files(self) -> None:
        before = self.summary.get("split_files", {})
        found = find_split_files(self.kind, map(Path, search := self.summary.get("split_search", ())))
        if new := [file for file in found if str(file) not in before]:
            raise self._changed(f"The split file {new[0]} is new since {self.name} was prepared", "Remove it")
        for name, sha256 in before.items():
            # A file given with --split-file may be gone, since the index holds what it said.
            if search or Path(name).exists():
                self._check_content(Path(name), sha256)

    def _check_skipped(self) -> None:
        for stamp in (Stamp(**record) for record in self.summary.get("skipped_files", ())):
            if stamp.is_untouched(self.root):
                continue
            if current_stamp(self.root, stamp.path).sha256 not in ("", stamp.sha256):  # removing it changes nothing
                raise self._changed(f"{self.root / stamp.path} was skipped, and has changed since", "Remove it")
        for folder, count in self.summary.get("label_counts", {}).items():
            if (added := count_images(self.root, [folder]) - count) > 0:
                cause = f"{self.root / folder} has gained {added} labels since it was prepared"
                raise self._changed(cause, "Remove them")

    def _check_content(self, path: Path, sha256: str) -> None:
        try:
            is_same = hash_file(path) == sha256
        except OSError as error:
            raise self._changed(f"Cannot use {path}: {str(error.strerror).lower()}") from None
        if not is_same:
            raise self._changed(f"{path} has changed since {self.name} was prepared")

    def _changed(self, cause: str, undo: str = "Restore it") -> DpclError:
        path = (self.summary.get("split_search") or [str(self.root)])[-1]  # split files may lie above the root
        return DpclError(f"{cause}.\n{undo}, or prepare the dataset as it is now: {self._command(path)}")

    def _command(self, path: str) -> str:
        options = [word.replace(f"{self.root}/", f"{path}/") for word in self.summary["options"]]
        place = [] if self.kind == "demo" else [path]
        return shlex.join(["dpcl", "prepare", self.kind, *place, *options, "--run", str(self.run.path)])


def count_images(root: Path, folders: Iterable[str]) -> int:
    return sum(1 for folder in folders if (root / folder).is_dir() for _ in image_names(root / folder))


def open_dataset(run: Run, name: str) -> Dataset:
    prepared = run.datasets()
    if name not in prepared:
        aliases = (other for other in prepared if ALIASES.get(other, other) == ALIASES.get(name, name))
        if (alias := next(aliases, None)) is None:
            raise DpclError(_not_prepared(run, name, list(prepared)))
        name = alias
    summary, folder = prepared[name], run.dataset_folder(name)
    try:
        splits: dict[str, list[Frame]] = {split: [] for split in summary["splits"]}
        with (folder / summary["index"]).open("rb") as index:
            for record in map(json.loads, index):
                splits[record["split"]].append(Frame.from_json(record))
        if {split: len(frames) for split, frames in splits.items()} != summary["splits"]:
            raise ValueError("frames are missing")
        return Dataset(
            name=name,
            kind=summary["kind"],
            root=run.path / summary["root"],
            hash=summary["hash"],
            classes=tuple(summary["classes"]),
            scored=tuple(summary["scored"]),
            stuff=tuple(summary["stuff"]),
            eval_height=summary["eval_height"],
            encoding=Encoding.from_json(summary["encoding"]),
            splits=splits,
            run=run,
            summary=summary,
            departures=tuple(summary.get("departures", ())),
        )
    except (OSError, ValueError, KeyError, TypeError):
        raise DpclError(f"The index in {folder} is damaged. Run `dpcl prepare` for {name} again.") from None


def _not_prepared(run: Run, name: str, prepared: list[str]) -> str:
    kind = ALIASES.get(name, name)
    if name.partition("-")[0] == "demo":
        command = "dpcl prepare demo"
    else:
        command = (
            f"dpcl prepare {kind} PATH" if kind in BENCHMARKS else f"dpcl prepare folder PATH --as {shlex.quote(name)}"
        )
    return (
        f"The run {run.path} has no dataset '{name}'. {suggest(name, prepared)}".strip() + f"\nAdd it with: {command}"
    )
