"""Trains `auto` and a plain U-Net on the benchmarks in PATH, and prints their scores as a Markdown table."""

import argparse
import shutil
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.study import as_options, dpcl, over_seeds, print_table
from dpcl_cli.runs.files import read_json, write_json

CELL_FILES = ("--images", "*.bmp", "--labels", "*.png", "--classes", "background,cytoplasm,nucleus")
DATASETS = {
    **{name: (f"streets/{name}",) for name in ("idda", "kitti", "camvid")},
    **{name: (f"fields/{name}",) for name in ("kvasir", "clinicdb", "dubai_1to4", "dubai_5to8")},
    **{name: (f"vessels/{name}",) for name in ("drive", "stare")},
    "yellow": ("cells/Dataset 1", *CELL_FILES),
    "purple": ("cells/Dataset 2", *CELL_FILES),
}


class Benchmark(NamedTuple):
    targets_by_source: dict[str, list[str]]
    scored_class: str | None = None


BENCHMARKS = {
    "streets": Benchmark({"idda": ["kitti", "camvid"]}),
    "polyps": Benchmark({"kvasir": ["clinicdb"]}, "polyp"),
    "aerial": Benchmark({"dubai_1to4": ["dubai_5to8"]}),
    "cells": Benchmark({"yellow": ["purple"], "purple": ["yellow"]}),
    "vessels": Benchmark({"drive": ["stare"]}, "vessel"),
}

LOSS_WEIGHTS = {"pp": 1, "pc": 0.2, "ic": 0.2, "div": 0.2}  # a fifth of the paper's
# Changes to `auto`. Only those to `seg.` need a training of their own.
VARIANTS = {
    "auto": [],
    "no-dpcl": ["predict.fuse=false", "predict.original_share=1"],
    "no-edges": ["predict.edge_aware=false"],
    "no-projector": ["predict.original_share=1"],
    "with-projector": ["predict.original_share=0.5"],
    "with-adaptation": ["tta.mode=c+e", "tta.grey_levels=1"],
    "with-losses": [f"seg.contrast.{loss}_weight={weight}" for loss, weight in LOSS_WEIGHTS.items()],
}


def evaluation(arguments: argparse.Namespace, source: str, targets: list[str], variant: str, seed: int) -> Any:
    """The JSON of `dpcl evaluate`, or as much of it as the U-Net gives."""
    run = arguments.run / source
    for dataset in (source, *targets):
        if not (run / "data" / dataset / "dataset.json").is_file():
            folder, *options = DATASETS[dataset]
            dpcl(run, "prepare", "folder", arguments.path / folder, "--as", dataset, *options)
    if variant == "unet":
        from benchmarks.unet import train_and_score

        file = run / f"unet-{arguments.minutes:g}-minutes-seed-{seed}-limit-{arguments.limit}.json"
        if not file.is_file():
            write_json(file, train_and_score(run, source, targets, arguments.minutes, seed, arguments.limit))
        return read_json(file)

    if not arguments.steps:
        shutil.rmtree(run / "cache", ignore_errors=True)  # or a later seed would have more time for its steps
    length = ["--steps", arguments.steps] if arguments.steps else ["--minutes", arguments.minutes]
    weights = ["--weights", arguments.weights] if arguments.weights else []
    changes = VARIANTS[variant]
    of_training = as_options([change for change in changes if change.startswith("seg.")])
    trained = dpcl(
        run, "train-seg", "--recipe", "auto", "--source", source, "--seed", seed, *length, *weights, *of_training
    )
    limit = ["--limit", arguments.limit] if arguments.limit else []
    return dpcl(
        run, "evaluate", "--seg", trained["version"], "--targets", ",".join(targets), *limit, *as_options(changes)
    )


def scores(arguments: argparse.Namespace, benchmark: Benchmark, variant: str, seed: int) -> dict[str, float]:
    """By target."""
    return {
        name: result["iou"][benchmark.scored_class] if benchmark.scored_class else result["miou"]
        for source, targets in benchmark.targets_by_source.items()
        for name, result in evaluation(arguments, source, targets, variant, seed)["targets"].items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="just scores", description=__doc__)
    parser.add_argument("path", type=Path, help="the folder that holds streets/, fields/, cells/ and vessels/")
    parser.add_argument("--minutes", "--auto", type=float, default=10, help="for each training; default: 10")
    parser.add_argument("--steps", type=int, help="in place of the minutes, to compare variants of `auto` exactly")
    parser.add_argument("--limit", type=int, help="score only the first frames of each target")
    parser.add_argument("--weights", help="for `auto`; default: those that it fetches")
    parser.add_argument("--run", type=Path, default=Path("runs/scores"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--benchmarks", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--variants", nargs="+", choices=["unet", *VARIANTS], default=["unet", "auto", "no-dpcl"])
    arguments = parser.parse_args()
    if arguments.steps and "unet" in arguments.variants:
        parser.error("the U-Net is compared at equal time, so with --steps name the --variants, and leave it out")

    rows = []
    for name in arguments.benchmarks:
        for variant in arguments.variants:
            seeds = [scores(arguments, BENCHMARKS[name], variant, seed) for seed in arguments.seeds]
            by_target = ", ".join(f"{target} {over_seeds([each[target] for each in seeds])}" for target in seeds[0])
            rows.append([name, f"`{variant}`", by_target, over_seeds([fmean(each.values()) for each in seeds])])
    print_table(["Benchmark", "Variant", "Targets"], ["Score"], rows)


if __name__ == "__main__":
    main()
