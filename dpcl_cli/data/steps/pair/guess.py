"""A guess at an unknown layout, from a few files that look like masks and the photos that bear their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import islice, zip_longest
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.annotations.interface import Export
from dpcl_cli.data.annotations.patterns import folder_of, match
from dpcl_cli.data.command import Refusal
from dpcl_cli.data.files.folders import file_names
from dpcl_cli.data.files.images import read_file
from dpcl_cli.data.files.labels import decode_label
from dpcl_cli.data.steps.findings import Findings
from dpcl_cli.data.steps.pair.affixes import differ_in_number, words
from dpcl_cli.data.steps.pair.names import pair_by_name
from dpcl_cli.errors import DpclError

MAX_FILES = 200_000
PEEKS = 48
FLAT_SHARE = 0.8  # of a mask's pixels equal their neighbour; in a photo, noise sees to it that few do
_LIKELY = ("manual|label|annot|truth|gt|class|sem", "seg|mask")
_UNLIKELY = "inst|object|depth|color|vis|normal|fov"


class Guess(NamedTuple):
    images: str
    labels: str
    pairs: int
    other_labels: Sequence[str]

    def refusal(self, cause: str, root: Path) -> Refusal:
        others = f" (the labels might also be {' or '.join(self.other_labels[:3])})" if self.other_labels else ""
        lead = f"These patterns pair {self.pairs:,} images with masks{others}"
        return Refusal(cause, lead, path=root, images=self.images, labels=self.labels)


def guess_layout(root: Path, files: Sequence[str] | None = None) -> Guess | None:
    try:
        files = list(islice(file_names(root), MAX_FILES)) if files is None else files
    except DpclError:
        return None

    @cache
    def is_mask(path: str) -> bool:
        return _flatness(root / path) > FLAT_SHARE

    by_number = defaultdict(list)
    for path in files:
        by_number[_key(path)].append(path)
    counts: dict[tuple[str, str], int] = {}
    for label in filter(is_mask, _spread(files)):
        partners = sorted(by_number[_key(label)], key=lambda path: _distance(path, label))
        photos = [*islice((path for path in partners[:12] if not is_mask(path) and not _are_apart(path, label)), 2)]
        for image in (path for path in photos if _shared_words(path, label) >= _shared_words(photos[0], label)):
            for patterns in _patterns(image, label):
                if patterns not in counts:
                    counts[patterns] = _pair_count(root, patterns, is_mask)
    ranked = sorted(
        (each for each in counts if counts[each]),
        key=lambda each: _merit(each[0], each[1], counts[each], max(counts.values())),
        reverse=True,
    )
    if not ranked:
        return None
    images, labels = ranked[0]
    others = dict.fromkeys(b for a, b in ranked if a == images and b != labels and counts[a, b] == counts[ranked[0]])
    return Guess(images, labels, counts[ranked[0]], list(others))


def _spread(files: Sequence[str]) -> list[str]:
    """A few of each family: the files whose paths are alike but for their digits."""
    families = defaultdict(list)
    for path in files:
        last_word = words(PurePosixPath(path).stem)[-1].strip("0123456789")
        families[re.sub(r"\d+", "", folder_of(path)), last_word, path[-3:]].append(path)
    largest = sorted(families.values(), key=len, reverse=True)[:PEEKS]
    return list(islice(filter(None, (path for row in zip_longest(*largest) for path in row)), PEEKS))


def _flatness(path: Path) -> float:
    try:
        label = decode_label(read_file(path), path)
        pixels = label.pixels if label.pixels.any() else decode_label(read_file(path), path, from_alpha=True).pixels
    except DpclError:
        return 0
    return float(np.mean(pixels[:, 1:] == pixels[:, :-1])) if pixels.shape[1] > 1 else 0


def _key(path: str) -> str:
    """What an image's name and its label's have in common: the longest number, if there is one."""
    stem = PurePosixPath(path).stem
    return max(re.findall(r"\d+", stem), key=len, default="")


def _are_apart(image: str, label: str) -> bool:
    own, theirs = (set(folder_of(path).split("/")) for path in (image, label))
    return any(differ_in_number(first, second) for first in own - theirs for second in theirs - own)


def _shared_words(image: str, label: str) -> int:
    own, theirs = ({word for word in words(PurePosixPath(path).stem) if word.isalnum()} for path in (image, label))
    return len(own & theirs)


def _distance(first: str, second: str) -> tuple[int, int]:
    one, other = (PurePosixPath(path) for path in (first, second))
    alone = set(words(one.stem)) ^ set(words(other.stem))
    other_folders, other_steps = set(one.parent.parts) ^ set(other.parent.parts), set(one.parts) ^ set(other.parts)
    return len(other_folders) // 3, len(alone) + len(other_steps)


def _patterns(image: str, label: str) -> Iterator[tuple[str, str]]:
    """From one pair, patterns for all: the folders that the two share may vary, and so may what their names share."""
    one, other = PurePosixPath(image), PurePosixPath(label)
    shared = set(one.parent.parts) & set(other.parent.parts)
    ends = []
    for path, partner in ((one, other), (other, one)):
        mine, theirs = words(path.stem), words(partner.stem)
        same = [index for index, word in enumerate(mine) if word in theirs and word.isalnum()]
        name = f"{''.join(mine[: same[0]])}*{''.join(mine[same[-1] + 1 :])}" if same else path.stem
        ends.append(name + path.suffix)
    for vary in (False, True):
        folders = [[("*" if vary and step in shared else step) for step in path.parent.parts] for path in (one, other)]
        if vary:  # such as train/ beside trainannot/, or images_val/ beside masks_val/
            folders = [[_vary_split(step) for step in steps] for steps in folders]
        if one.parent != other.parent and all(folders):
            yield "/".join(folders[0]).removesuffix("/*"), "/".join(folders[1]).removesuffix("/*")
        yield "/".join([*folders[0], ends[0]]), "/".join([*folders[1], ends[1]])


def _vary_split(step: str) -> str:
    split = "training|train|validation|valid|val|testing|test"
    return "train|val|valid|test" if re.fullmatch(split, step.lower()) else re.sub(f"(?i){split}", "*", step, count=1)


def _pair_count(root: Path, patterns: tuple[str, str], is_mask: Callable[[str], bool]) -> int:
    """No pair counts unless most of a sample pair a photo with a mask."""
    export = Export("folder", root, match(root, patterns[0]), match(root, patterns[1]))
    try:
        pairs = pair_by_name(export, Findings())[0] if export.images and export.labels else []
    except DpclError:
        return 0
    tried = pairs[:: len(pairs) // 5 + 1]
    sound = sum(is_mask(pair.label) and not is_mask(pair.image) for pair in tried)
    return len(pairs) if 3 * sound > 2 * len(tried) else 0


def _merit(images: str, labels: str, count: int, most: int) -> tuple[object, ...]:
    likely = [bool(re.search(pattern, labels.lower())) for pattern in _LIKELY]
    unlikely = [bool(re.search(_UNLIKELY, pattern.lower())) for pattern in (images, labels)]
    return count >= 0.9 * most, -sum(unlikely), *likely, count, -(images + labels).count("*"), -len(images + labels)
