"""TIFFs of several deep bands, which Pillow reduces to 8 bits or cannot open."""

import io
import logging
from typing import NamedTuple

import cv2
import numpy as np
import tifffile

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION_TAG = 274

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what matters is raised
logging.getLogger("PIL.TiffImagePlugin").setLevel(logging.CRITICAL)


class DeepTiff(NamedTuple):
    page: tifffile.TiffPage
    pages: int
    content: bytes

    @classmethod
    def open(cls, content: bytes) -> "DeepTiff | None":
        """None for any file that Pillow reads without loss, or that is damaged. Only the header is read."""
        if not content.startswith(MAGIC):
            return None
        try:
            pages = tifffile.TiffFile(io.BytesIO(content)).pages
            page, count = pages.first, len(pages)
        except Exception:  # tifffile has no single type of error
            return None
        is_plain = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
        is_deep = page.bitspersample > 8 and (page.samplesperpixel > 1 or page.dtype in (np.float16, np.float64))
        return cls(page, count, content) if is_plain and (is_deep or page.samplesperpixel > 4) else None

    @property
    def orientation(self) -> int:
        return int(self.page.tags.valueof(ORIENTATION_TAG, 1))

    def values(self) -> np.ndarray | None:
        """H×W×bands as stored, or None if it is damaged or compressed in a way that is not known here."""
        try:
            values = self.page.asarray()
        except Exception:  # LZW, above all, needs a codec that OpenCV has
            if self.page.planarconfig != tifffile.PLANARCONFIG.CONTIG or self.orientation != 1:
                return None
            decoded = cv2.imdecode(np.frombuffer(self.content, np.uint8), cv2.IMREAD_UNCHANGED)
            return decoded if decoded is None or decoded.ndim == 2 else decoded[..., 2::-1]
        return np.moveaxis(values, 0, -1) if self.page.axes.startswith("S") else values
