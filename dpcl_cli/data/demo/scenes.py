"""Random street scenes, painted from back to front as a picture and its label."""

from collections.abc import Callable, Sequence
from functools import partial

import cv2
import numpy as np

CLASSES = ("road", "sidewalk", "building", "pole", "traffic sign", "vegetation", "sky", "person", "car")
HEIGHT, WIDTH = 128, 256
FAR = 80.0  # metres to the end of the street

_FINE = 2  # scenes are painted this much larger and then reduced, which smooths their edges
_FACADES = ((196, 170, 140), (168, 98, 78), (214, 205, 188), (150, 150, 158), (205, 160, 110), (128, 108, 98))
_PAINTS = ((190, 32, 36), (28, 66, 160), (232, 232, 235), (30, 32, 38), (226, 180, 40), (20, 110, 125))
_CLOTHES = ((215, 50, 70), (240, 130, 40), (130, 60, 170), (230, 90, 150))
_SIGNS = ((250, 205, 20), (225, 35, 30), (20, 90, 215))

Point = tuple[float, float, float]  # metres to the right of the road's middle, above it, and ahead of the camera
Paint = Sequence[float] | np.ndarray


class Scene:
    """`picture` runs from 0 to 1, `depth` is in metres, and `lights` marks what shines after dark."""

    picture: np.ndarray
    label: np.ndarray
    depth: np.ndarray
    lights: np.ndarray

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.uniform = random.uniform
        shape = (HEIGHT * _FINE, WIDTH * _FINE)
        self.horizon, self.middle = shape[0] * self.uniform(0.44, 0.56), shape[1] * self.uniform(0.38, 0.62)
        self.focal, self.camera_x, self.camera_y = shape[1] * 0.55, self.uniform(-1.5, 1.5), self.uniform(1.7, 2.2)
        self.kerb = self.uniform(3.2, 4.6)
        self.frontage = self.kerb + self.uniform(2.6, 3.8)
        self.picture = np.zeros((*shape, 3), np.uint8)
        self.label, self.lights = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
        self.depth = np.full(shape, FAR, np.float32)
        self._sky()
        self._ground()
        for side in (-1, 1):
            self._frontage(side)
        for _, paint in sorted(self._things(), key=lambda thing: -thing[0]):
            paint()
        self._finish()

    def _noise(self, cell: int) -> np.ndarray:
        height, width = self.label.shape
        coarse = self.random.standard_normal((height // cell + 2, width // cell + 2), np.float32)
        return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)

    def _pick(self, colors: Sequence[Paint]) -> np.ndarray:
        return np.array(colors[int(self.random.integers(len(colors)))]) + self.uniform(-12, 12, 3)

    def _fill(self, points: Sequence[Point], paint: Paint, name: str | None = None, shines: bool = False) -> None:
        """Paint a polygon. Without a class `name` it is a detail of what lies under it."""
        x, y, z = np.array(points).T
        u, v = self.middle + self.focal * (x - self.camera_x) / z, self.horizon + self.focal * (self.camera_y - y) / z
        outline = [np.column_stack([u, v]).round().astype(np.int32)]
        cv2.fillPoly(self.picture, outline, [float(channel) for channel in paint])
        cv2.fillPoly(self.lights, outline, [255 * shines])
        if name:
            cv2.fillPoly(self.label, outline, [CLASSES.index(name)])
            cv2.fillPoly(self.depth, outline, [float(z.mean())])

    def _sky(self) -> None:
        height = np.linspace(0, len(self.label) / self.horizon, len(self.label), dtype=np.float32).clip(0, 1)
        blue = self._pick([(86, 142, 218)]) + height[:, None, None] * (105, 72, 22)
        clouds = (0.35 * self._noise(70) + 0.15 * self._noise(20) + self.uniform(-0.2, 0.2)).clip(0, 0.85)[..., None]
        self.picture[:] = (blue + clouds * (250 - blue)).clip(0, 255)
        self.label[:] = CLASSES.index("sky")
        for x in np.arange(-90, 90, 9.0):  # the skyline
            self._fill(_upright(x, FAR, 4.6, 0, self.uniform(5, 18)), self._pick(_FACADES) * 0.5 + 85, "building")

    def _ground(self) -> None:
        paving, asphalt = self._pick([(182, 170, 156)]), np.full(3, self.uniform(72, 100)) + self.uniform(-3, 3, 3)
        self._fill(_flat(-200, 200, 2, FAR), self._pick([(92, 134, 58)]), "vegetation")
        self._fill(_flat(-self.frontage, self.frontage, 2, FAR), paving, "sidewalk")
        for z in np.arange(2, 24, 1.2):
            self._fill(_flat(-self.frontage, self.frontage, z, z + 0.03), paving * 0.88)
        self._fill(_flat(-self.kerb - 0.2, self.kerb + 0.2, 2, FAR), paving * 1.14)
        self._fill(_flat(-self.kerb, self.kerb, 2, FAR), asphalt, "road")
        for z in np.arange(self.uniform(2, 5), 60, 5):
            self._fill(_flat(-0.07, 0.07, z, z + 2.2), (222, 220, 205))
        below = np.arange(len(self.label)) - self.horizon
        distance = np.minimum(self.focal * self.camera_y / np.maximum(below, 1e-3), FAR)
        self.depth[below > 0] = distance[below > 0, None]

    def _frontage(self, side: int) -> None:
        x, far = side * self.frontage, self.uniform(55, 75)
        while far > 4:
            near = max(3, far - self.uniform(6, 13))
            if self.uniform() < 0.72:
                self._building(x, near, far)
            else:
                for z in np.arange(far, near, -3):
                    self._tree(x + side * self.uniform(1, 4), z, self.uniform(1.8, 2.8))
            far = near

    def _building(self, x: float, near: float, far: float) -> None:
        paint, top, side = self._pick(_FACADES), self.uniform(5, 13), np.sign(x)
        self._fill(_upright(x + side * 6, near, 6, 0, top), paint, "building")
        self._fill(_along(x, near, far, 0, top), paint * (0.86 + 0.1 * side), "building")
        for y in np.arange(1.1, top - 1.8, 2.7):
            panes = [_along(x, z, z + 1.1, y, y + 1.4) for z in np.arange(near + 0.7, far - 1.3, 2.1)]
            panes += [_upright(x + side * across, near, 0.55, y, y + 1.4) for across in np.arange(1.4, 11, 2.3)]
            for pane in panes:
                self._fill(pane, np.multiply((66, 84, 104), self.uniform(0.7, 1.4)), shines=self.uniform() < 0.3)

    def _things(self) -> list[tuple[float, Callable[[], None]]]:
        """What stands in the street, each with its distance."""
        things: list[tuple[float, Callable[[], None]]] = []
        for side in (-1, 1):
            for z in np.arange(self.uniform(5.5, 12), 40, self.uniform(8, 16)):
                things.append((z, partial(self._car, side * self.kerb * self.uniform(0.4, 0.7), z)))
            for z in self.uniform(9, 35, self.random.integers(1, 3)):
                things.append((z, partial(self._tree, side * (self.frontage - 0.8), z, self.uniform(1.2, 1.9))))
            for z in self.uniform(5.5, 15, self.random.integers(1, 3)):
                things.append((z, partial(self._person, side * self.uniform(self.kerb, self.frontage - 1), z)))
            z = self.uniform(6, 12)
            things.append((z, partial(self._signpost, side * (self.kerb + 0.4), z)))
        return things

    def _tree(self, x: float, z: float, radius: float) -> None:
        green = self._pick([(62, 116, 48), (88, 132, 50)])
        self._fill(_upright(x, z, 0.16, 0, 3), (84, 66, 46), "vegetation")
        for shade in np.linspace(0.7, 1.2, 9):
            across, up = self.uniform(-0.55, 0.55, 2) * radius
            self._fill(_disc(x + across, 2 + radius * shade + up, z, 0.62 * radius), green * shade, "vegetation")

    def _car(self, x: float, z: float) -> None:
        paint, top = self._pick(_PAINTS), self.uniform(1.45, 1.8)
        self._fill(_flat(x - 1, x + 1, z - 0.15, z + 3.4), (44, 44, 48))
        for back in np.linspace(z + 3.4, z, 8):  # slices from the far end make the flank
            self._fill(_upright(x, back, 0.92, 0.25, 0.95), paint * (1 if back == z else 0.78), "car")
            if back < z + 2.5:
                self._fill(_upright(x, back, 0.86, 0.95, top, 0.68), paint * (1 if back == z else 0.7), "car")
        self._fill(_upright(x, z, 0.74, 1.02, top - 0.1, 0.6), (48, 62, 78))
        self._fill(_upright(x, z, 0.22, 0.45, 0.57), (225, 225, 215))
        for side in (-1, 1):
            self._fill(_upright(x + side * 0.72, z, 0.15, 0, 0.28), (20, 20, 22), "car")
            lamp = (235, 45, 35) if x > 0 else (250, 245, 215)
            self._fill(_upright(x + side * 0.68, z, 0.16, 0.68, 0.82), lamp, shines=True)

    def _person(self, x: float, z: float) -> None:
        tall, trousers = self.uniform(1.75, 2.05), self._pick([(44, 48, 84)])
        for side in (-1, 1):
            self._fill(_upright(x + side * 0.14, z, 0.11, 0, 0.5 * tall, 0.15), trousers, "person")
        self._fill(_upright(x, z, 0.35, 0.46 * tall, 0.84 * tall, 0.29), self._pick(_CLOTHES), "person")
        self._fill(_disc(x, 0.92 * tall, z, 0.16), self._pick([(228, 180, 150), (150, 102, 74)]), "person")

    def _signpost(self, x: float, z: float) -> None:
        top, corners = self.uniform(2.9, 3.6), int(self.random.choice([4, 8, 16]))
        self._fill(_upright(x, z, 0.11, 0, top), self._pick([(58, 66, 72)]), "pole")
        self._fill(_disc(x, top, z, 0.6, corners), self._pick(_SIGNS), "traffic sign")
        self._fill(_upright(x, z, 0.26, top - 0.07, top + 0.07), (245, 245, 245))

    def _finish(self) -> None:
        roughness = np.array([0.045, 0.04, 0.03, 0.02, 0.01, 0.14, 0, 0.02, 0.01], np.float32)[self.label]
        texture = 1 + roughness * (self._noise(3) + 0.6 * self._noise(24))
        reduce = partial(cv2.resize, dsize=(WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
        self.picture = reduce(self.picture * (texture[..., None] / 255))
        self.depth, self.lights = reduce(self.depth), reduce(self.lights) / np.float32(255)
        self.label = self.label[::_FINE, ::_FINE]


def _flat(left: float, right: float, near: float, far: float) -> list[Point]:
    return [(left, 0, near), (right, 0, near), (right, 0, far), (left, 0, far)]


def _along(x: float, near: float, far: float, bottom: float, top: float) -> list[Point]:
    return [(x, bottom, near), (x, bottom, far), (x, top, far), (x, top, near)]


def _upright(x: float, z: float, half: float, bottom: float, top: float, half_at_top: float = 0) -> list[Point]:
    upper = half_at_top or half
    return [(x - half, bottom, z), (x + half, bottom, z), (x + upper, top, z), (x - upper, top, z)]


def _disc(x: float, y: float, z: float, radius: float, corners: int = 14) -> list[Point]:
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return [
        (x + across, y + up, z) for across, up in zip(radius * np.sin(angles), radius * np.cos(angles), strict=True)
    ]
