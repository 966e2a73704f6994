"""Setting frames aside for validation. The choice rests on their names alone."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import hash_json


def held_names(images: Iterable[str], share: float) -> set[str]:
    def rank(image: str) -> tuple[bytes, str]:
        return hashlib.sha256(ascii(plain_name(Path(image).stem)).encode()).digest(), image

    pool = sorted(images, key=rank)
    count = round(share * len(pool))
    return set(pool[: min(max(count, 1), len(pool) - 1) if 0 < share < 1 else count])


def lacks_a_split(dataset: Dataset) -> bool:
    return not (dataset.splits.get("train") and dataset.splits.get("val"))


def with_val_split(dataset: Dataset, share: float) -> Dataset:
    """If it has only a train or only a val split, that one divided in two. What was prepared stays as it is."""
    if not share or not lacks_a_split(dataset):
        return dataset
    frames = dataset.splits.get("train") or dataset.splits.get("val", [])
    if len(frames) < 2:
        raise DpclError(f"{dataset.name} has one frame, and training with validation takes two. Add labelled frames.")
    held = held_names((frame.image for frame in frames), share)
    places = [place for place, frame in enumerate(frames) if frame.image in held]
    return replace(_divided(dataset, frames, held), hash=hash_json([dataset.hash, places]))


def as_trained(dataset: Dataset, held_out: list[str] | None) -> Dataset:
    """Its val split is what a training held out, however it has grown or been split since."""
    if not held_out:
        return dataset
    held = set(held_out)
    # No training has seen the test split.
    frames = [each for name, split in dataset.splits.items() for each in split if name != "test" or each.image in held]
    if not (divided := _divided(dataset, frames, held)).splits["val"]:
        raise DpclError(f"{dataset.name} has none of the frames that this model held out. Train it again.")
    return replace(divided, hash=hash_json([dataset.hash, divided.held_out]))


def _divided(dataset: Dataset, frames: list[Frame], held: set[str]) -> Dataset:
    splits = {name: [each for each in frames if (each.image in held) == (name == "val")] for name in ("train", "val")}
    return replace(dataset, splits=splits, held_out=[frame.image for frame in splits["val"]])
