"""Augmented variants of one photo, known by their names."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dpcl_cli.data.files.folders import plain_name

MAX_VARIANTS = 64  # more frames than this with one name, such as site_aug_001, are not of one photo

_EXTENSION = r"[._](?:jpe?g|png|bmp|tiff?|webp)"
_ROBOFLOW = re.compile(rf"(?:(?:{_EXTENSION}){{0,3}}[._-]rf[._-][0-9a-f]{{32}})+$")
_AUGMENTOR = re.compile(rf".*_original_(.+?){_EXTENSION}_[0-9a-f-]{{36}}")
_CHANGE = (
    r"(?:(?:random|gauss(?:ian)?|motion|grid|optical|horizontal|vertical)_?)?"
    r"(?:aug(?:ment(?:ed|ation)?)?|[hv]?flip(?:ped)?(?:_?(?:[hv]|lr|ud|horizontal|vertical))?|mirror(?:ed)?"
    r"|rot(?:ated?|ation)?|bright(?:ness|er)?|darker|contrast|gamma|hue|saturation|clahe|blur(?:red)?|sharpen(?:ed)?"
    r"|nois[ey]|jitter|elastic(?:transform)?|distort(?:ed|ion)|affine|shear(?:ed)?|zoom(?:ed)?|shifted|scaled"
    r"|translated|transposed?|cropped|copy)"
)
_AMOUNT = r"[ _-]{0,2}\d+(?:\.\d+)?(?:deg)?"
_SUFFIXES = re.compile(rf"(?:[ _.-]{{1,3}}(?:{_CHANGE}(?:{_AMOUNT})?|(?:90|180|270)deg|orig(?:inal)?))+$")
_PREFIXES = re.compile(rf"^(?:{_CHANGE}(?:\d+|[_-]\d+(?=[_-].*\d))?[_-])+")
_NUMBERED = re.compile(r"(?<!\d)(?!20\d\d(?!\d))\d+")  # but not by a year


class Photo(NamedTuple):
    """The name of a frame before it was augmented."""

    folder: str
    stem: str


def original_photos(names: Sequence[str]) -> list[Photo]:
    """Variants get the same, whichever folders they are in. Other frames keep their own."""
    own = [_photo(name) for name in names]
    originals = [_original_stem(photo.stem) for photo in own]
    plain = {photo for photo, stem in zip(own, originals, strict=True) if stem == photo.stem}
    counts = Counter(stem for photo, stem in zip(own, originals, strict=True) if stem != photo.stem)
    folders: dict[str, list[str]] = {}
    for photo in plain:
        if photo.stem in counts:
            folders.setdefault(photo.stem, []).append(photo.folder)

    def is_variant(photo: Photo, stem: str) -> bool:
        """Without the original, a few long runs are more likely of dates or kinds: farm_aug_12, black_rot_12."""
        if stem in folders:
            return True
        if _ROBOFLOW.search(photo.stem) or (len(counts) > 1 and _NUMBERED.search(stem)):
            return counts[stem] <= MAX_VARIANTS
        return len(counts) > 1 and counts[stem] <= min(2 * len(counts), MAX_VARIANTS)

    def original(photo: Photo, stem: str) -> Photo:
        if stem == photo.stem or not is_variant(photo, stem):
            return photo
        if (beside := Photo(photo.folder, stem)) in plain:
            return beside
        return Photo(folders[stem][0] if len(folders.get(stem, ())) == 1 else "", stem)

    return [original(photo, stem) for photo, stem in zip(own, originals, strict=True)]


def _photo(name: str) -> Photo:
    folder, _, file = plain_name(name).rpartition("/")
    return Photo(folder, file.rpartition(".")[0].lower())


def _original_stem(stem: str) -> str:
    if match := _AUGMENTOR.fullmatch(stem):
        return match[1]
    bare = _SUFFIXES.sub("", _ROBOFLOW.sub("", stem))
    return _PREFIXES.sub("", bare) or stem
