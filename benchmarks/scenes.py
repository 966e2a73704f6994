"""Generated frames of the sizes that the real datasets have."""

from collections.abc import Callable
from pathlib import Path

import av
import numpy as np
from PIL import Image

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, class_colors
from dpcl_cli.data.demo.scenes import CLASSES, Scene
from dpcl_cli.data.files.images import resize_image, resize_label
from dpcl_cli.data.files.pictures import write_label
from dpcl_cli.data.sampling.instances import rank_instances

GTAV_SIZE = (1052, 1914)
STUFF = (0, 1, 2, 3, 4, 8, 9, 10)
DISTINCT_FRAMES = 4
GRAIN = 1.6  # noise that brings a GTAV-size frame to about the 2.5 MB of a real one


def street_scene(seed: int, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """An image and its train ids."""
    scene = Scene(random := np.random.default_rng(seed))
    image = 255 * resize_image(scene.picture, size) + random.normal(0, GRAIN, (*size, 1))
    train_ids = np.array([CITYSCAPES_CLASSES.index(name) for name in CLASSES], np.uint8)
    return image.clip(0, 255).astype(np.uint8), resize_label(train_ids[scene.label], size)


def training_samples(count: int, side: int, stride: int) -> Callable[[], list[dict[str, np.ndarray]]]:
    """Each call finds the instances anew. That is the data workers' job, and is timed as it is in a plain step."""
    scenes = [street_scene(seed, (side, side)) for seed in range(count)]

    def sample(image: np.ndarray, label: np.ndarray) -> dict[str, np.ndarray]:
        maps = {"label": label, "feature_label": (small := label[::stride, ::stride])}
        return {"clean": image, "augmented": image, **maps, "instances": rank_instances(small, STUFF)}

    return lambda: [sample(*scene) for scene in scenes]


def write_gtav(root: Path, frames: int, size: tuple[int, int]) -> Path:
    """Pairs stored as GTAV's are. All but the first few are links to those."""
    label_ids, palette = np.array(CITYSCAPES_LABEL_IDS, np.uint8), np.zeros((35, 3), np.uint8)
    palette[label_ids] = class_colors(CITYSCAPES_CLASSES)
    (root / "images").mkdir(parents=True)
    for number in range(frames):
        image_file, label_file = (root / part / f"{number:05d}.png" for part in ("images", "labels"))
        if number < DISTINCT_FRAMES:
            image, label = street_scene(number, size)
            Image.fromarray(image).save(image_file)
            write_label(label_file, label_ids[label], palette)
        else:
            for file in (image_file, label_file):
                file.hardlink_to(file.with_stem(f"{number % DISTINCT_FRAMES:05d}"))
    return root


def write_clip(path: Path, frames: int, size: tuple[int, int]) -> None:
    """A scene that slides by."""
    scene = street_scene(0, size)[0]
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, {"preset": "ultrafast"}, height=size[0], width=size[1])
        for number in range(frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(scene, 4 * number, 1), "rgb24")))
        container.mux(stream.encode())
