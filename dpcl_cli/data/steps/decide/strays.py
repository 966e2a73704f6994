"""Values that no one painted: the blends that interpolation and JPEG leave, and a few stray greys."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.encodings import Encoding
from dpcl_cli.data.files.labels import Symbol
from dpcl_cli.data.steps.decide.tally import ValueTally

RARE_SHARE = 1e-3
FAR, NEAR = 32, 8  # grey levels
MAX_COMPARED = 4096  # symbols, each with each


def stray_symbols(tally: ValueTally, snap: bool) -> set[Symbol]:
    pixels, is_blurred = tally.pixels, bool(tally.blurred) or snap
    painted = sorted(
        (each for each in pixels if each in tally.solid or not is_blurred), key=pixels.__getitem__, reverse=True
    )
    common = [each for each in painted if pixels[each] >= RARE_SHARE * pixels.total()]
    by_value = all(value is not None for value, _ in common)
    if is_blurred and 0 < len(common) <= MAX_COMPARED:
        common = _without_shadows(common, pixels, by_value)
    values = [value or 0 for value, _ in common[:16]]
    if snap or (len(common) > 1 and by_value and min(abs(a - b) for a, b in combinations(values, 2)) >= FAR):
        painted = common
    if len(painted) == 1 and is_blurred and len(pixels) > 1:  # the other class is too thin to be solid anywhere
        painted = [*painted, list(pixels)[int(_distances(list(pixels), painted, False).argmax())]]
    return set(pixels) - set(painted) if painted else set()


def _without_shadows(symbols: list[Symbol], pixels: Counter[Symbol], by_value: bool) -> list[Symbol]:
    """JPEG shifts whole blocks by a level or two, which leaves a value close to one that is far commoner."""
    distances, counts = _distances(symbols, symbols, by_value), np.array([pixels[each] for each in symbols])
    near = distances <= NEAR
    is_shadow = (near & (counts > 10 * counts[:, None])).any(1) & ~near.all(1)
    others = [symbol for symbol, shadow in zip(symbols, is_shadow, strict=True) if not shadow]
    # Many numbers, or numbers that all lie close together, are ids and not grey levels.
    are_ids = distances.max() <= 2 * FAR or (by_value and len(others) > 256 // FAR)
    return symbols if are_ids else others


def snapped(encoding: Encoding, strays: Collection[Symbol], tally: ValueTally) -> Encoding:
    """The encoding, with each stray read as the nearest value that is painted or that it lists."""
    targets = [symbol for symbol in tally.pixels if symbol not in strays]
    if encoding.ignores_rest or encoding.name.startswith("listed"):  # a thin class may nowhere keep its own value
        targets += [(None, color) for color in encoding.colors]
        targets += [(value, value * 0x010101) for value in encoding.values if 0 <= value < 256]
    if "palette" in tally.forms and encoding.values:
        targets = [symbol for symbol in targets if symbol[0] != IGNORE or encoding.class_of(symbol) != IGNORE]
    values, colors = dict(encoding.values), dict(encoding.colors)
    for value, color in strays:
        by_value = value is not None and bool(encoding.values) and all(each is not None for each, _ in targets)
        index = encoding.class_of(targets[int(_distances([(value, color)], targets, by_value).argmin())])
        if value is not None and (by_value or value in values or color is None):
            values[value] = index
        elif color is not None:
            colors[color] = index
    return replace(encoding, values=values, colors=colors)


def _distances(rows: Sequence[Symbol], columns: Sequence[Symbol], by_value: bool) -> np.ndarray:
    def points(symbols: Sequence[Symbol]) -> np.ndarray:
        return np.array([(v or 0,) * 3 if by_value or c is None else tuple(c.to_bytes(3)) for v, c in symbols], float)

    return np.sqrt(np.square(points(rows)[:, None] - points(columns)).mean(2))
