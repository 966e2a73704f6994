"""The speed and memory of `prepare`, at one size of dataset and at ten times that: python -m benchmarks.prepare"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, class_colors
from dpcl_cli.data.demo_scenes import CLASSES, Scene
from dpcl_cli.data.images import resize_image, resize_label
from dpcl_cli.data.pictures import write_label
from dpcl_cli.parallel import available_cores
from dpcl_cli.runs.run import Run
from dpcl_cli.stages.prepare import prepare

GTAV_SIZE = (1052, 1914)
TINY_SIZE = (32, 64)  # decoding costs next to nothing, so what is kept for each frame shows
DISTINCT_FRAMES = 4
GRAIN = 1.6  # noise that brings a frame to about the 2.5 MB of a real one


def write_frames(folder: Path, size: tuple[int, int]) -> float:
    """A few pairs stored as GTAV's are. Returns an image's mean size in MB."""
    label_ids = np.array([CITYSCAPES_LABEL_IDS[CITYSCAPES_CLASSES.index(name)] for name in CLASSES], np.uint8)
    palette = np.zeros((35, 3), np.uint8)
    palette[label_ids] = class_colors(CLASSES)
    for number in range(DISTINCT_FRAMES):
        scene = Scene(random := np.random.default_rng(number))
        image = 255 * resize_image(scene.picture, size) + random.normal(0, GRAIN, (*size, 1))
        write_label(folder / f"labels-{number}.png", resize_label(label_ids[scene.label], size), palette)
        Image.fromarray(image.clip(0, 255).astype(np.uint8)).save(folder / f"images-{number}.png")
    return sum(file.stat().st_size for file in folder.glob("images-*")) / DISTINCT_FRAMES / 1e6


def measure(folder: Path, frames: int) -> tuple[float, float]:
    """Seconds and peak MB to prepare `frames` links to the pairs in `folder`."""
    root = folder / str(frames)
    for part in ("images", "labels"):
        (root / part).mkdir(parents=True)
        for number in range(frames):
            (root / part / f"{number:05d}.png").hardlink_to(folder / f"{part}-{number % DISTINCT_FRAMES}.png")
    start = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        result = prepare(Run.at(folder / f"run-{frames}"), "gtav", root)
    seconds = time.perf_counter() - start
    assert sum(result["splits"].values()) == frames
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=40, help="GTAV-size pairs in the smaller dataset")
    frames = parser.parse_args().frames
    print(f"prepare gtav on {available_cores()} cores, with the files in the page cache")
    print(f"{'frame':>10} {'image MB':>9} {'pairs':>7} {'seconds':>8} {'pairs/s':>8} {'peak MB':>8}")
    # Each task gets a fresh process, so that a peak is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for size, fewer in ((GTAV_SIZE, frames), (TINY_SIZE, 20 * frames)):
            with tempfile.TemporaryDirectory() as folder:
                megabytes = pool.submit(write_frames, Path(folder), size).result()
                for count in (fewer, 10 * fewer):
                    seconds, peak = pool.submit(measure, Path(folder), count).result()
                    shape = f"{size[1]}×{size[0]}"
                    print(f"{shape:>10} {megabytes:9.2f} {count:7} {seconds:8.2f} {count / seconds:8.1f} {peak:8.0f}")


if __name__ == "__main__":
    main()
