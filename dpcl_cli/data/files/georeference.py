"""Where an image lies on the Earth, and how much ground its pixels cover."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import DATATYPE, TiffTags

PIXEL_SCALE, TIE_POINTS, TRANSFORM, RPC = 33550, 33922, 34264, 50844
KEYS, KEY_NUMBERS, KEY_TEXTS = 34735, 34736, 34737
MODEL_KEY, GEOGRAPHIC_KEY, ANGLE_UNIT_KEY = 1024, 2048, 2054
PROJECTED_KEY, METHOD_KEY, UNIT_KEY, UNIT_SIZE_KEY = 3072, 3075, 3076, 3077

# EPSG's codes, and GeoTIFF's for the methods.
METRES_PER_UNIT = {9001: 1, 9002: 0.3048, 9003: 1200 / 3937, 9036: 1000}
DEGREES = (9102, 9122)
UTM_ZONES = (range(32601, 32661), range(32701, 32761), range(25828, 25839), range(26901, 26924))  # always in metres
WEB_MERCATOR = (3857, 3785)
STRETCHED_MAPS, STRETCHING_METHODS = (3395, 3832, 3994, 4087, 4088, 32662, 32663), (7, 17, 20)  # cylindrical ones
GEOGRAPHIC_MODEL = 2
MAX_WORLD_FILE = 4096  # characters

RADIUS, ECCENTRICITY_SQUARED = 6_378_137, 0.00669437999014  # of WGS 84


@dataclass(frozen=True)
class Georeference:
    tags: dict[int, tuple[int, int, Any]]
    """The type, count and value of each. They are copied to a result as they are, so nothing is lost in translation."""

    @classmethod
    def of(cls, tags: TiffTags) -> "Georeference | None":
        if not any(code in tags for code in (TIE_POINTS, TRANSFORM, RPC)):
            return None
        own = [tags[code] for code in (PIXEL_SCALE, TIE_POINTS, TRANSFORM, RPC, KEYS, KEY_NUMBERS) if code in tags]
        copied = {tag.code: (int(tag.dtype), tag.count, tuple(np.ravel(tag.value).tolist())) for tag in own}
        if KEY_TEXTS in tags:  # as bytes, since the keys point into them
            copied[KEY_TEXTS] = (DATATYPE.ASCII, 0, tags[KEY_TEXTS].astuple()[3])
        return cls(copied)

    @classmethod
    def of_world_file(cls, image: Path) -> "Georeference | None":
        """From the six numbers beside an image, as in `a.tfw`, `a.tifw` or `a.wld` for `a.tif`."""
        kind = image.suffix[1:].lower()
        endings = (f".{kind[:1]}{kind[-1:]}w", f".{kind}w", ".wld")
        for ending in (*endings, *map(str.upper, endings)):
            with suppress(OSError, ValueError), image.with_suffix(ending).open(encoding="utf-8-sig") as file:
                words = file.read(MAX_WORLD_FILE).replace(",", ".").split()[:6]
                x_per_column, y_per_column, x_per_row, y_per_row, x, y = map(float, words)
                matrix = np.eye(4)
                matrix[:2, :2] = [[x_per_column, x_per_row], [y_per_column, y_per_row]]
                matrix[:2, 3] = (x, y) - matrix[:2, :2].sum(1) / 2  # it gives the first pixel's centre
                return cls({TRANSFORM: (DATATYPE.DOUBLE, 16, tuple(matrix.ravel().tolist()))})
        return None

    @property
    def names_its_system(self) -> bool:
        return KEYS in self.tags or RPC in self.tags

    def square_metres(self, top: int, bottom: int, width: int) -> np.ndarray | None:
        """Of each pixel in these rows, in a shape that broadcasts to theirs. None if the file does not tell."""
        if self._transform is None:
            return None
        (x_per_column, x_per_row, _), (y_per_column, y_per_row, first_y) = self._transform
        on_map = abs(x_per_column * y_per_row - x_per_row * y_per_column)
        columns = np.arange(width if y_per_column else 1) + 0.5
        y = first_y + y_per_row * (np.arange(top, bottom)[:, None] + 0.5) + y_per_column * columns
        if self._is_web_mercator:
            latitude = np.arctan(np.sinh(y / RADIUS))
            return on_map * np.cos(latitude) / RADIUS**2 * _per_square_radian(latitude)
        if self._is_in_degrees:
            return on_map * np.radians(1) ** 2 * _per_square_radian(np.radians(y)) if abs(y).max() <= 90 else None
        return np.full((1, 1), on_map * self._metres_per_unit**2) if self._metres_per_unit else None

    def _values(self, code: int) -> Any:
        return self.tags[code][2] if code in self.tags else ()

    @cached_property
    def _transform(self) -> np.ndarray | None:
        """2×3, from a column and a row to the map. Control points alone give none."""
        matrix, scale, point = map(self._values, (TRANSFORM, PIXEL_SCALE, TIE_POINTS))
        if len(matrix) == 16:
            transform = np.reshape(matrix, (4, 4))[:2, [0, 1, 3]]
        elif len(scale) >= 2 and len(point) >= 6:
            column, row, _, x, y = point[:5]
            transform = np.array([[scale[0], 0, x - column * scale[0]], [0, -scale[1], y + row * scale[1]]])
        else:
            return None
        return transform if np.isfinite(transform).all() and np.linalg.det(transform[:, :2]) else None

    @cached_property
    def _keys(self) -> dict[int, float]:
        directory, numbers, keys = self._values(KEYS), self._values(KEY_NUMBERS), {}
        for key, place, value in zip(directory[4::4], directory[5::4], directory[7::4], strict=False):
            if place == 0 or (place == KEY_NUMBERS and value < len(numbers)):
                keys[key] = numbers[value] if place else value
        return keys

    @property
    def _is_web_mercator(self) -> bool:
        names = (b"Pseudo-Mercator", b"Web_Mercator", b"Popular Visualisation")  # ArcGIS gives it no code
        return self._keys.get(PROJECTED_KEY) in WEB_MERCATOR or any(name in self._values(KEY_TEXTS) for name in names)

    @property
    def _is_in_degrees(self) -> bool:
        keys = self._keys
        implied = GEOGRAPHIC_MODEL if GEOGRAPHIC_KEY in keys and PROJECTED_KEY not in keys else None
        return keys.get(MODEL_KEY, implied) == GEOGRAPHIC_MODEL and keys.get(ANGLE_UNIT_KEY, DEGREES[0]) in DEGREES

    @property
    def _metres_per_unit(self) -> float | None:
        """Of a map whose areas are close to the ground's."""
        keys = self._keys
        if keys.get(PROJECTED_KEY) in STRETCHED_MAPS or keys.get(METHOD_KEY) in STRETCHING_METHODS:
            return None
        if UNIT_KEY in keys:
            return METRES_PER_UNIT.get(int(keys[UNIT_KEY]), keys.get(UNIT_SIZE_KEY))
        return 1 if any(keys.get(PROJECTED_KEY) in zones for zones in UTM_ZONES) else None


def _per_square_radian(latitude: np.ndarray) -> np.ndarray:
    """Square metres of the ellipsoid."""
    flattening = (1 - ECCENTRICITY_SQUARED) / (1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2) ** 2
    return RADIUS**2 * np.cos(latitude) * flattening
