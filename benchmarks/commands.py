"""The time and peak memory of whole commands, run as a user runs them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from PIL import Image

from benchmarks.scenes import GTAV_SIZE, street_scene, write_clip, write_gtav
from benchmarks.study import as_options

Row = tuple[str, float, float]
"""What was run, its seconds, and the peak resident memory of its process in GB."""

# The paper's networks, barely trained: their cost does not depend on their weights.
PAPER_NETWORKS = """
ssdp: {steps: 1, frame_height: 32, frame_width: 32}
seg: {weights: none, steps: 2, batch_size: 2, crop: {size: 64}, contrast: {warmup_steps: 0}}
runtime: {validate_frames: 1}
"""
SMALL_NETWORKS = ("--set", "ssdp.arch=lite", "--set", "ssdp.width=8", "--set", "seg.decoder_width=32")

# Run in between, because a child's peak would otherwise start at the size of this process, which holds torch.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Workspace:
    def __init__(self, folder: Path, options: list[str]) -> None:
        self.folder, self.options = folder, options

    def dpcl(self, *arguments: object) -> tuple[float, float]:
        command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "dpcl_cli", *map(str, arguments), *self.options]
        start = time.perf_counter()
        result = subprocess.run(command, cwd=self.folder, env=os.environ | {"DPCL_RUN": "run"}, capture_output=True)
        if result.returncode:
            raise RuntimeError(result.stderr.decode())
        return time.perf_counter() - start, int(result.stdout) / (1e9 if sys.platform == "darwin" else 1e9 / 1024)

    def prepare(self, name: str, frames: int, size: tuple[int, int], val_share: float = 1) -> tuple[float, float]:
        root = write_gtav(self.folder / name, frames, size)
        return self.dpcl("prepare", "gtav", root, "--as", name, "--val-share", val_share)

    def train(self, *options: str) -> None:
        (self.folder / "recipe.yaml").write_text(PAPER_NETWORKS)
        self.prepare("source", 12, (64, 128), val_share=0.2)
        self.dpcl("train-seg", "--recipe", "recipe.yaml", *options)


def preparing(space: Workspace) -> Iterator[Row]:
    # On tiny frames decoding costs next to nothing, so what is kept for each frame shows.
    for size, counts in ((GTAV_SIZE, (50, 500)), ((32, 64), (1000, 10_000))):
        for count in counts:
            yield f"prepare, {count:,} pairs of {size[1]}×{size[0]}", *space.prepare(f"set-{count}", count, size)


def adapting(space: Workspace) -> Iterator[Row]:
    space.train()
    space.prepare("large", 1, (1024, 2048))
    yield "evaluate --tta c+e, one 2048×1024 image, resnet50", *space.dpcl("evaluate", "--tta", "c+e")


def many_frames(space: Workspace) -> Iterator[Row]:
    space.train("--backbone", "shufflenetv2", *SMALL_NETWORKS)
    for count in (10, 50):
        space.prepare(name := f"set-{count}", count, (512, 1024))
        yield f"evaluate, {count} images of 1024×512, small networks", *space.dpcl("evaluate", "--targets", name)
        yield f"predict, the same {count}", *space.dpcl("predict", f"{name}/images")


def large_photo(space: Workspace) -> Iterator[Row]:
    space.train("--set", "ssdp.blocks=2")  # more blocks take more time, and no more memory
    Image.fromarray(street_scene(0, (4000, 6000))[0]).save(space.folder / "photo.jpg")
    yield "predict, one 6000×4000 photo, resnet50, projector of two blocks", *space.dpcl("predict", "photo.jpg")
    yield "project, the same", *space.dpcl("project", "photo.jpg")


def deploying(space: Workspace) -> Iterator[Row]:
    space.prepare("source", 12, (64, 128), val_share=0.2)
    briefly = ["source=source", "ssdp.steps=1", "seg={weights: none, steps: 2}", "seg.contrast.warmup_steps=0"]
    space.dpcl("train-seg", "--recipe", "streets", *as_options(briefly))
    yield "export, `streets`", *space.dpcl("export")
    for count in (30, 300):
        write_clip(space.folder / "drive.mp4", count, (360, 640))
        timed = space.dpcl("predict", "drive.mp4", "--set", "predict.flip=false")
        yield f"predict, {count} video frames of 640×360, `streets` without flip", *timed


COMMANDS: dict[str, Callable[[Workspace], Iterator[Row]]] = {
    "prepare": preparing,
    "tta-memory": adapting,
    "many-frames": many_frames,
    "deploy": deploying,
    "photo": large_photo,
}


def run_commands(name: str, options: list[str]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from COMMANDS[name](Workspace(Path(folder), options))
