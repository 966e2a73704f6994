"""What five labelled frames add. They come from the first half of a target by name, and the second half is scored."""

import argparse
import shutil
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.scores import BENCHMARKS, DATASETS
from benchmarks.study import dpcl, over_seeds, print_table
from dpcl_cli.data.prepared.dataset import Dataset, Frame, evenly_spread, open_dataset
from dpcl_cli.runs.run import Run

FRAMES = 5
SOURCE_FRAMES = 30  # of the source's val split


class Scores(NamedTuple):
    target: float
    source: float


def prepared(arguments: argparse.Namespace, run: Path, name: str) -> Dataset:
    if name not in Run(run).datasets():
        folder, *options = DATASETS[name]
        dpcl(run, "prepare", "folder", arguments.path / folder, "--as", name, *options)
    return open_dataset(Run(run), name)


def export(target: Dataset, frames: Sequence[Frame], name: str) -> Path:
    """A folder with only these frames, and their true labels."""
    folder = target.run.path.parent / "exports" / name
    shutil.rmtree(folder, ignore_errors=True)
    for file in (file for frame in frames for file in (frame.image, frame.label)):
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(target.root / file, folder / file)
    shutil.copy2(target.root / "dataset.yaml", folder / "dataset.yaml")
    return folder


def subset(target: Dataset, frames: Sequence[Frame], name: str) -> str:
    if name not in target.run.datasets():
        dpcl(target.run.path, "prepare", "folder", export(target, frames, name))
    return name


def picked(target: Dataset, pool: list[Frame], seg: str) -> list[Frame]:
    images = export(target, pool, f"{target.name}-pool") / Path(pool[0].image).parent
    out = target.run.path.parent / "picked" / f"{target.name}-{seg}"
    chosen = dpcl(target.run.path, "predict", images, "--pick", FRAMES, "--seg", seg, "--out", out)["images"]
    names = {Path(image["input"]).name for image in chosen}
    return [frame for frame in pool if Path(frame.image).name in names]


def study(arguments: argparse.Namespace, benchmark: str, way: str, seed: int) -> Scores:
    """The mean over the benchmark's targets, after labelling frames in this `way`."""
    ((source, targets),) = BENCHMARKS[benchmark].targets_by_source.items()
    run, scored_class, results = arguments.run / source, BENCHMARKS[benchmark].scored_class, []

    def train(*options: object) -> str:
        return dpcl(run, "train-seg", "--recipe", "auto", "--seed", seed, *options)["version"]

    def score(seg: str, name: str, *options: object) -> float:
        result = dpcl(run, "evaluate", "--seg", seg, "--targets", name, *options)["targets"][name]
        return result["iou"][scored_class] if scored_class else result["miou"]

    prepared(arguments, run, source)
    start = train("--source", source, "--minutes", arguments.start_minutes)
    for target in (prepared(arguments, run, name) for name in targets):
        frames = sorted(target.scoring_frames(), key=lambda frame: frame.image)
        pool, rest, seg = frames[: len(frames) // 2], frames[len(frames) // 2 :], start
        if way == "none":
            seg = train("--source", source, "--from", start, "--minutes", arguments.minutes)
        elif way != "start":
            name = f"{target.name}-{way}-{seed}"
            if name not in target.run.datasets():
                subset(target, picked(target, pool, start) if way == "picked" else evenly_spread(pool, FRAMES), name)
            seg = train("--source", f"{source},{name}", "--from", start, "--minutes", arguments.minutes)
        on_target = score(seg, subset(target, rest, f"{target.name}-scored"))
        results.append(Scores(on_target, score(seg, source, "--limit", SOURCE_FRAMES)))
    return Scores(*map(fmean, zip(*results, strict=True)))


def main() -> None:
    ways = ["start", "picked", "even", "none"]
    parser = argparse.ArgumentParser(prog="just new-camera", description=__doc__)
    parser.add_argument("path", type=Path, help="the folder that holds streets/ and fields/")
    parser.add_argument("--start-minutes", type=float, default=4, help="for the source alone; default: 4")
    parser.add_argument("--minutes", type=float, default=2, help="for each fine-tuning; default: 2")
    parser.add_argument("--run", type=Path, default=Path("runs/new-camera"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    names = ["streets", "polyps", "aerial"]
    parser.add_argument("--benchmarks", nargs="+", choices=names, default=names)
    parser.add_argument("--ways", nargs="+", choices=ways, default=ways, help="`none` fine-tunes on the source alone")
    arguments = parser.parse_args()

    rows = []
    for name in arguments.benchmarks:
        for way in arguments.ways:
            seeds = [study(arguments, name, way, seed) for seed in arguments.seeds]
            rows.append([name, way, *map(over_seeds, zip(*seeds, strict=True))])
    print_table(["Benchmark", "Frames"], ["Target", "Source"], rows)


if __name__ == "__main__":
    main()
