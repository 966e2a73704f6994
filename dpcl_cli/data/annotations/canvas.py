"""The size at which a frame's shapes are drawn. Tools differ on it where EXIF rotates the photo."""

from typing import Any, NamedTuple

from dpcl_cli.data.description import Exif
from dpcl_cli.data.files.images import checked_size


class Canvas(NamedTuple):
    shown: tuple[int, int]  # the image's height and width, once it is rotated
    is_sideways: bool = False  # it is stored with the two swapped
    exif: Exif | None = None  # None trusts the size that an annotation states, and else takes it for upright

    def size(self, height: Any = None, width: Any = None) -> tuple[int, int]:
        """The height and width to draw at, given those that the annotation states, if it does."""
        if not height or not width:
            return self.shown[::-1] if self.is_sideways and self.exif == "stored" else self.shown
        stated = checked_size(height, width)
        return stated[::-1] if self.exif == "upright" and self._is_unrotated(stated) else stated

    def stretches(self, size: tuple[int, int]) -> bool:
        """Whether what is drawn at this size has still to be stretched, so that its height and width swap."""
        return self.exif == "stretched" and self._is_unrotated(size)

    def _is_unrotated(self, size: tuple[int, int]) -> bool:
        return self.is_sideways and (size[0] - size[1]) * (self.shown[0] - self.shown[1]) < 0
