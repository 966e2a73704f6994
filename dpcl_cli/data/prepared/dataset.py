"""A prepared dataset: its frames, and how to read them."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dpcl_cli.data.classes import IGNORE, Palette
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.bands import Bands, spell
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.images import Stored, UnusableFile, WrongBands, decode_image, orient, read_file, resize_label
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.prepared.changes import Change, check_stamps, check_surroundings
from dpcl_cli.data.prepared.stamps import Stamp
from dpcl_cli.data.related.families import Family
from dpcl_cli.data.related.thumbnails import Sketch
from dpcl_cli.errors import DpclError, suggest
from dpcl_cli.progress import say, say_once
from dpcl_cli.runs.run import Run
from dpcl_cli.system import shell_line

Decoded = TypeVar("Decoded")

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
    origins: tuple[Stamp, ...] = ()  # the annotations that its label depends on
    thumbnail: str | None = field(default=None, repr=False)
    family: Family | None = None
    has_gaps: bool = False  # pixels that its image marks as no data

    @property
    def sketch(self) -> Sketch:
        return Sketch(self.image, self.image_file.sha256, (self.height, self.width), self.thumbnail)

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
        origins = tuple(Stamp(**origin) for origin in record.get("origins", ()))
        geometry = record["height"], record["width"], record["orientation"]
        family = Family(*record["family"]) if "family" in record else None
        optional = record.get("thumbnail"), family, record.get("has_gaps", False)
        return cls(image, label, *geometry, record["group"], centroids, origins, *optional)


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
    held_out: list[str] | None = field(default=None, repr=False)  # the images that a training has set aside

    def training_frames(self) -> list[Frame]:
        if frames := self.splits.get("train"):
            return frames
        raise DpclError(
            f"The dataset {self.name} has no train split to train on. "
            "Prepare it again with --val-share 0.1, or with its images in train/ and val/ folders. "
            "You can also use `--recipe auto`, which splits the dataset itself."
        )

    def scoring_frames(self) -> list[Frame]:
        if frames := self.splits.get("val"):
            return frames
        raise DpclError(
            f"The dataset {self.name} has no validation split to score. "
            "Prepare it again with its val/ folders in place, or hold out some images with --val-share 0.1."
        )

    def warn_of_drafts(self, scored: Sequence[Frame]) -> None:
        if count := len({frame.image for frame in scored}.intersection(self.summary.get("uncorrected", ()))):
            say(
                f"Warning: {count} of the {len(scored)} scored images of {self.name} are drafts that nobody corrected. "
                "The score compares the model with predictions, not with the truth. Correct them, and prepare again."
            )

    @property
    def palette(self) -> Palette:
        return Palette(self.classes, self.summary.get("colors", {}), self.summary.get("spellings", {}))

    @property
    def depth(self) -> Depth:
        return self.summary.get("depth", "full")

    @property
    def bands(self) -> Bands:
        return tuple(self.summary.get("bands") or ()) or None

    def with_bands(self, bands: Bands) -> "Dataset":
        """The dataset read with a model's bands, unless it was prepared with --bands. Drafts hold only those bands."""
        if self.bands or not bands or self.summary.get("has_drafts"):
            return self
        say_once(f"{self.name} was prepared without --bands, so the model's bands {spell(bands)} are read.")
        return replace(self, summary=self.summary | {"bands": bands})

    @property
    def label_root(self) -> Path:
        """Labels that were drawn from shapes lie in the run."""
        return self.run.dataset_folder(self.name) if self.summary.get("drawn") else self.root

    def read_image(self, frame: Frame, depth: Depth | None = None) -> np.ndarray:
        """16-bit and floating-point images are scaled by the dataset's rule, unless a model's rule is given."""
        return orient(self._stored(frame).pixels(depth or self.depth), frame.orientation)

    def _stored(self, frame: Frame) -> Stored:
        return self._decode(partial(decode_image, bands=self.bands), self.root, frame.image_file)

    def read_label(self, frame: Frame, *, at_own_size: bool = False) -> np.ndarray:
        """Class indices, at the image's size unless `at_own_size`. Where the image has no data, they are IGNORE."""
        decode = partial(decode_label, from_alpha=self.summary.get("from_alpha", False))
        classes = self._decode(decode, self.label_root, frame.label_file).translate(self.encoding.class_of)
        classes = classes if at_own_size else resize_label(classes, (frame.height, frame.width))
        if frame.has_gaps and (valid := self._stored(frame).rows.valid) is not None:
            return np.where(resize_label(valid, (classes.shape[0], classes.shape[1])), classes, IGNORE)
        return classes

    def _decode(self, decode: Callable[[bytes, Path], Decoded], root: Path, stamp: Stamp) -> Decoded:
        try:
            content = read_file(root / stamp.path)
            if len(content) != stamp.size:
                raise UnusableFile(root / stamp.path, "it has changed since it was prepared")
            return decode(content, root / stamp.path)
        except WrongBands as fault:
            cause = f"The model cannot read {fault.path}: {fault.reason}."
            raise DpclError(f"{cause} Choose three bands:\n{self.command()} --bands 1,2,3") from None
        except UnusableFile as fault:
            raise self._changed(f"Cannot use {fault.path}: {fault.reason}") from None

    def check_unchanged(self, frames: Iterable[Frame]) -> None:
        """Stop unless the dataset, and each of `frames`, is as it was when prepared."""
        folders = [self.root / folder for folder in self.summary["image_folders"]]
        if self.kind != "demo" and not any(folder.is_dir() for folder in folders):
            raise DpclError(
                f"The dataset {self.name} is no longer at {self.root}. If it has moved, prepare it from its new path. "
                f"Your trained models stay valid:\n{self.command('NEW_PATH')}"
            )
        try:
            for frame in frames:
                check_stamps(self.root, (frame.image_file, *frame.origins), self.name)
                check_stamps(self.label_root, [frame.label_file], self.name)
            check_surroundings(self.root, self.summary)
        except Change as change:
            raise self._changed(*change.args) from None

    def _changed(self, cause: str, undo: str = "Restore it") -> DpclError:
        return DpclError(f"{cause}.\n{undo}, or prepare the dataset as it is now:\n{self.command()}")

    def command(self, path: str | None = None, rename: str | None = None) -> str:
        """The command that prepares the dataset again, optionally with another path or --rename."""
        path = path or (self.summary.get("split_search") or [str(self.root)])[-1]  # split files may lie above the root
        options = [word.replace(f"{self.root}/", f"{path}/") for word in self.summary["options"]]
        if rename:
            start = options.index("--rename") if "--rename" in options else len(options)
            options[start : start + 2] = "--rename", rename
        place = [] if self.kind == "demo" else [path]
        return shell_line(["dpcl", "prepare", self.kind, *place, *options, "--run", str(self.run.path)])


def evenly_spread(frames: list[Frame], count: int) -> list[Frame]:
    return [frames[index] for index in np.linspace(0, len(frames) - 1, min(count, len(frames))).astype(int)]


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
            f"dpcl prepare {kind} PATH" if kind in BENCHMARKS else f"dpcl prepare folder PATH --as {shell_line([name])}"
        )
    return (
        f"The run {run.path} has no dataset '{name}'. {suggest(name, prepared)}".strip() + f"\nAdd it with: {command}"
    )
