"""What stands before and after a frame's name, where images and labels differ in it: 21_training and 21_manual1."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

MAX_WORDS = 6  # in an affix
MAX_CANDIDATES = 8  # prefixes, and as many suffixes, on each side
SAMPLE = 200


class Affix(NamedTuple):
    prefix: str = ""
    suffix: str = ""

    def strip(self, name: str) -> str | None:
        fits = (
            name.startswith(self.prefix) and name.endswith(self.suffix) and len(name) > len(self.prefix + self.suffix)
        )
        return name[len(self.prefix) : len(name) - len(self.suffix)] if fits else None

    def __str__(self) -> str:
        return f"{self.prefix}*{self.suffix}"


def words(name: str) -> list[str]:
    """Runs of digits, runs of letters, and other characters. An affix never cuts one."""
    return re.findall(r"\d+|[^\W\d_]+|.", name)


def fitting_affixes(images: Sequence[str], labels: Sequence[str]) -> list[tuple[Affix, Affix]]:
    """The ways to pair most of these names. If there are several, each leads to other files."""
    sample = images[:: max(len(images) // SAMPLE, 1)]
    stripped = {affix: [affix.strip(name) for name in sample] for affix in _candidates(images)}
    leading = {words(name)[0] for name in images if name}
    ways: dict[frozenset[tuple[str, str]], tuple[Affix, Affix]] = {}
    for of_labels in _candidates(labels):
        by_stem = {stem: name for name in labels if (stem := of_labels.strip(name))}
        for of_images, stems in stripped.items():
            pairs = frozenset(
                (name, by_stem[stem]) for name, stem in zip(sample, stems, strict=True) if stem in by_stem
            )
            # Of one pair, only a number or a whole name shows that it is one.
            is_shown = (
                len(pairs) > 1
                or not (any(of_images) and any(of_labels))
                or re.search(r"\d", "".join(filter(None, stems)))
            )
            if pairs and is_shown and not _tells_frames_apart(of_images, of_labels, leading):
                ways.setdefault(pairs, (of_images, of_labels))
    most = max(map(len, ways), default=0)
    if 2 * most * len(images) <= len(sample) * min(len(images), len(labels)) / 2:
        return []
    return [way for pairs, way in ways.items() if len(pairs) >= 0.8 * most and not any(pairs < other for other in ways)]


def differ_in_number(first: str, second: str) -> bool:
    """For example Town01 and Town02, which name two places, not an image and its label."""
    return first != second and re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", second)


def _tells_frames_apart(of_images: Affix, of_labels: Affix, leading: set[str]) -> bool:
    """Whether the labels' prefix names other frames than the images' does. `leading` are the images' first words."""
    own, theirs = (words(affix.prefix)[:1] for affix in (of_images, of_labels))
    is_other_group = bool(own and theirs) and own != theirs and theirs[0] in leading
    return is_other_group or differ_in_number(of_images.prefix, of_labels.prefix)


def _candidates(names: Sequence[str]) -> list[Affix]:
    """Shortest first. One with a digit must be on nearly every name, or it might tell one town from another."""
    sample = [words(name) for name in names[:: max(len(names) // (5 * SAMPLE), 1)]]
    sides = []
    for cut in (lambda each, n: each[:n], lambda each, n: each[-n:]):
        counts = Counter("".join(cut(each, n)) for each in sample for n in range(1, min(len(each), MAX_WORDS + 1)))
        common = [
            text
            for text, count in counts.most_common()
            if (count >= max(2, 0.9 * len(sample)) if re.search(r"\d", text) else count >= 0.15 * len(sample))
        ]
        sides.append(["", *common[:MAX_CANDIDATES]])
    return sorted((Affix(*each) for each in product(*sides)), key=lambda affix: len(str(affix)))
