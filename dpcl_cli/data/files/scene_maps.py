"""A byte for each pixel of a scene, such as its class: gathered on disk, then written as a PNG or a GeoTIFF."""

import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import numpy as np
import tifffile

from dpcl_cli.data.files.georeference import Georeference
from dpcl_cli.data.files.pictures import MARK, full_palette
from dpcl_cli.data.files.scenes import row_spans
from dpcl_cli.data.files.tiffs import NO_DATA_TAG
from dpcl_cli.runs.files import atomic_file, nameless_file

TILE = 256
MAX_CLASSIC_PIXELS = 2**31  # a larger map might outgrow the 4 GB of a classic TIFF
GDAL_METADATA_TAG = 42112
PNG_SIGNATURE, PNG_GREY, PNG_PALETTE = b"\x89PNG\r\n\x1a\n", 0, 3


@dataclass(frozen=True)
class SceneMap:
    size: tuple[int, int]
    file: IO[bytes]

    def append(self, rows: np.ndarray) -> None:
        self.file.write(np.ascontiguousarray(rows, np.uint8).data)

    def read(self, top: int, bottom: int) -> np.ndarray:
        self.file.seek(top * self.size[1])
        return np.frombuffer(self.file.read((bottom - top) * self.size[1]), np.uint8).reshape(-1, self.size[1])

    def write_png(self, path: Path, colors: np.ndarray | None = None) -> None:
        """With a palette, or grey. Pillow would need all of it in memory."""

        def write_chunk(kind: bytes, content: bytes) -> None:
            file.write(struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content)))

        with atomic_file(path) as file:
            file.write(PNG_SIGNATURE)
            kind = PNG_GREY if colors is None else PNG_PALETTE
            write_chunk(b"IHDR", struct.pack(">IIBB3x", self.size[1], self.size[0], 8, kind))
            if colors is not None:
                write_chunk(b"PLTE", full_palette(colors).tobytes())
            write_chunk(b"tEXt", b"Comment\0" + MARK.encode())
            compressor = zlib.compressobj(3)
            for span in row_spans(self.size):
                unfiltered = np.pad(self.read(*span), ((0, 0), (1, 0)))  # each row starts with its filter's number
                write_chunk(b"IDAT", compressor.compress(unfiltered.data))
            write_chunk(b"IDAT", compressor.flush())
            write_chunk(b"IEND", b"")

    def write_geotiff(
        self,
        path: Path,
        place: Georeference,
        no_data: int,
        colors: np.ndarray | None = None,
        names: Mapping[str, int] | None = None,
    ) -> None:
        """With a colour table and the `names` of its values, or grey."""
        tags = [(code, *rest, True) for code, rest in place.tags.items()] + [(NO_DATA_TAG, 2, 0, str(no_data), True)]
        if names:
            tags.append((GDAL_METADATA_TAG, 2, 0, _as_gdal_metadata(names), True))
        with atomic_file(path) as file:
            tifffile.imwrite(
                file,
                self._tiles(),
                shape=self.size,
                dtype=np.uint8,
                bigtiff=math.prod(self.size) > MAX_CLASSIC_PIXELS,
                tile=(TILE, TILE),
                compression="zlib",
                compressionargs={"level": 3},
                photometric="minisblack" if colors is None else "palette",
                colormap=None if colors is None else full_palette(colors).T * np.uint16(257),
                software=MARK,
                metadata=None,
                extratags=tags,
                maxworkers=1,  # with more, it gathers half a gigabyte of tiles first
            )

    def _tiles(self) -> Iterator[np.ndarray]:
        for top in range(0, self.size[0], TILE):
            rows = self.read(top, min(top + TILE, self.size[0]))
            yield from (rows[:, left : left + TILE] for left in range(0, self.size[1], TILE))


@contextmanager
def scene_map(size: tuple[int, int], folder: Path) -> Iterator[SceneMap]:
    """An empty one."""
    with nameless_file(folder) as file:
        yield SceneMap(size, file)


def _as_gdal_metadata(names: Mapping[str, int]) -> bytes:
    root = ElementTree.Element("GDALMetadata")
    for name, value in names.items():
        # GDAL unescapes an item's text twice.
        ElementTree.SubElement(root, "Item", name=f"CLASS_{value}", sample="0").text = name.replace("&", "&amp;")
    return ElementTree.tostring(root, "utf-8")
