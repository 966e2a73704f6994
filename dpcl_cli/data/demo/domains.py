"""The demo's datasets: one kind of street, by day for training and in three other lights for testing."""

from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from dpcl_cli.data.classes import class_colors
from dpcl_cli.data.demo.scenes import CLASSES, Scene
from dpcl_cli.data.files.pictures import write_label, write_picture
from dpcl_cli.parallel import prefetch
from dpcl_cli.runs.files import write_text

SOURCE_FRAMES = {"train": 96, "val": 16}
TARGET_FRAMES = {"val": 16}


def _day(scene: Scene) -> np.ndarray:
    return scene.picture * scene.uniform(0.92, 1.08)


def _dusk(scene: Scene) -> np.ndarray:
    return _lit(scene, scene.picture**1.15 * (1.0, 0.7, 0.58) * scene.uniform(0.8, 0.95) + (0.05, 0.01, 0.04), 0.25)


def _fog(scene: Scene) -> np.ndarray:
    clear = 0.3 + 0.42 * np.exp(-scene.depth / scene.uniform(20, 35))[..., None]
    return cv2.GaussianBlur(scene.picture * clear + (1 - clear) * (0.78, 0.8, 0.81), (0, 0), 0.5)


def _night(scene: Scene) -> np.ndarray:
    dark = scene.picture**1.1 * (0.33, 0.38, 0.52) * scene.uniform(0.85, 1.1)
    return _lit(scene, dark, 0.4) + scene.random.normal(0, 0.008, dark.shape)


def _lit(scene: Scene, picture: np.ndarray, strength: float) -> np.ndarray:
    glow = 0.7 * scene.lights + 0.6 * cv2.GaussianBlur(scene.lights, (0, 0), 2.5)
    return picture + strength * glow[..., None] * (1.0, 0.8, 0.42)


STYLES: dict[str, Callable[[Scene], np.ndarray]] = {"day": _day, "dusk": _dusk, "fog": _fog, "night": _night}


def write_demo(root: Path, style: str, workers: int, counts: dict[str, int] | None = None) -> None:
    """A `folder` dataset that is the same at every call. Each style has scenes of its own."""
    counts = counts or (SOURCE_FRAMES if style == "day" else TARGET_FRAMES)
    files = [f"{split}/{number:03d}.png" for split, count in counts.items() for number in range(count)]

    def write(number: int) -> None:
        scene = Scene(np.random.default_rng([list(STYLES).index(style), number]))
        image = np.rint(255 * STYLES[style](scene).clip(0, 1)).astype(np.uint8)
        # These are inputs, which `predict` must not take for its own outputs.
        write_picture(root / "images" / files[number], image, marked=False)
        write_label(root / "labels" / files[number], scene.label, class_colors(CLASSES), marked=False)

    for _ in prefetch(write, range(len(files)), workers):
        pass
    write_text(root / "dataset.yaml", f"encoding: train-ids\nclasses: [{', '.join(CLASSES)}]\n")
