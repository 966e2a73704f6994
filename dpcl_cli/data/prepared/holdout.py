"""Setting frames aside for validation. The choice rests on their names, and keeps relatives on one side."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from dpcl_cli.data.files.folders import plain_name
from dpcl_cli.data.prepared.dataset import Dataset, Frame
from dpcl_cli.data.related.families import Family
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import hash_json


def held_names(images: Iterable[str], share: float, families: Mapping[str, Family]) -> set[str]:
    """Whole clips, as far as they come near the share. With a share between 0 and 1, neither side is empty."""
    pool = sorted(images, key=_rank)
    count = round(share * len(pool))
    if not 0 < share < 1:
        return set(pool[:count])
    count = min(max(count, 1), len(pool) - 1)
    clips = _gathered(pool, {image: family.clip for image, family in families.items()})
    held = _nearest_to(count, clips, len(pool))
    if 2 * len(held) < count:
        left = sorted((clip for clip in clips if clip[0] not in held), key=len)
        if 2 * (len(held) + len(left[0])) <= len(pool):
            return held | set(left[0])
        # One video is most of the dataset. Its end has the fewest neighbours in the rest.
        backwards = sorted(left[-1], key=_natural_order, reverse=True)
        photos = _gathered(backwards, {image: family.photo for image, family in families.items()})
        held |= _nearest_to(count - len(held), photos, len(backwards))
        if not held and len(photos) > 1:
            held = {*min(photos, key=len)}
    return held or set(pool[:count])


def _rank(image: str) -> tuple[bytes, str]:
    return hashlib.sha256(ascii(plain_name(Path(image).stem)).encode()).digest(), image


def _natural_order(image: str) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split("([0-9]+)", image))]


def _gathered(images: list[str], keys: Mapping[str, int]) -> list[list[str]]:
    """Group the items by key, in order of first appearance."""
    groups: dict[int | str, list[str]] = {}
    for image in images:
        groups.setdefault(keys.get(image, image), []).append(image)
    return list(groups.values())


def _nearest_to(count: int, groups: list[list[str]], total: int) -> set[str]:
    """Each group in turn is taken if that comes nearer to `count`, and leaves some of the `total`."""
    held: set[str] = set()
    for group in groups:
        if len(group) < 2 * (count - len(held)) and len(held) + len(group) < total:
            held.update(group)
    return held


def lacks_a_split(dataset: Dataset) -> bool:
    return not (dataset.splits.get("train") and dataset.splits.get("val"))


def only_split(dataset: Dataset) -> list[Frame]:
    return dataset.splits.get("train") or dataset.splits.get("val", [])


def with_val_split(dataset: Dataset, share: float) -> Dataset:
    """If it has only a train or only a val split, that one divided in two. What was prepared stays as it is."""
    if not share or not lacks_a_split(dataset):
        return dataset
    frames = only_split(dataset)
    if len(frames) < 2:
        raise DpclError(
            f"{dataset.name} has only one image, but training and validation need one each. Add labelled images."
        )
    families = {frame.image: frame.family for frame in frames if frame.family}
    return with_held_out(dataset, held_names((frame.image for frame in frames), share, families))


def with_held_out(dataset: Dataset, held: set[str]) -> Dataset:
    """Its only split, divided into these images and the rest. With none of them, all frames are for training."""
    frames = only_split(dataset)
    places = [place for place, frame in enumerate(frames) if frame.image in held]
    divided, is_as_prepared = _divided(dataset, frames, held), not places and dataset.splits.get("train")
    return divided if is_as_prepared else replace(divided, hash=hash_json([dataset.hash, places]))


def as_trained(dataset: Dataset, held_out: list[str] | None) -> Dataset:
    """Its val split is what a training held out, however it has grown or been split since."""
    if not held_out:
        return dataset
    held = set(held_out)
    # No training has seen the test split.
    frames = [each for name, split in dataset.splits.items() for each in split if name != "test" or each.image in held]
    if not (divided := _divided(dataset, frames, held)).splits["val"]:
        raise DpclError(
            f"{dataset.name} no longer has any of the images that this model held out for validation. "
            "Train the model again."
        )
    return replace(divided, hash=hash_json([dataset.hash, divided.held_out]))


def _divided(dataset: Dataset, frames: list[Frame], held: set[str]) -> Dataset:
    splits = {name: [each for each in frames if (each.image in held) == (name == "val")] for name in ("train", "val")}
    return replace(dataset, splits=splits, held_out=[frame.image for frame in splits["val"]])
