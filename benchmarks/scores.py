"""Trains on the streets, cells and vessels benchmarks in PATH, and prints their scores as a Markdown table."""

import argparse
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.study import NO_LOSSES, as_options, dpcl, over_seeds, print_table

CELL_FILES = ("--images", "*.bmp", "--labels", "*.png", "--classes", "background,cytoplasm,nucleus")
DATASETS = {
    **{name: (f"streets/{name}",) for name in ("idda", "kitti", "camvid")},
    **{name: (f"vessels/{name}",) for name in ("drive", "stare")},
    "yellow": ("cells/Dataset 1", *CELL_FILES),
    "purple": ("cells/Dataset 2", *CELL_FILES),
    "from-yellow": ("cells/Dataset 1", *CELL_FILES, "--val-share", 0.1),
    "from-purple": ("cells/Dataset 2", *CELL_FILES, "--val-share", 0.1),
}


class Benchmark(NamedTuple):
    recipe: str
    targets_by_source: dict[str, list[str]]
    scored_class: str | None = None


BENCHMARKS = {
    "streets": Benchmark("streets-best", {"idda": ["kitti", "camvid"]}),
    "cells": Benchmark("cells", {"from-yellow": ["purple"], "from-purple": ["yellow"]}),
    "vessels": Benchmark("vessels", {"drive": ["stare"]}, "vessel"),
}

# Changes to a benchmark's recipe.
VARIANTS = {
    "augmentation-alone": ["seg.ssdp=none", "tta.mode=none", *NO_LOSSES],
    "recipe": [],
    "no-adaptation": ["tta.mode=none"],
    "no-projector": ["predict.original_share=1"],
    "no-original": ["predict.original_share=0"],
    "no-adapters": ["seg.adapter_rank=0", "seg.lr=2e-4", "seg.head_lr_factor=10"],
    "no-detail-head": ["seg.detail_width=0"],
    "no-dice": ["seg.dice_weight=0"],
    "no-loss-head": ["seg.contrast.head=false", "seg.contrast.ramp_steps=0"],
}


def score(run: Path, benchmark: Benchmark, minutes: float | None, options: list[object]) -> dict[str, float]:
    """By target. With `minutes`, under `auto`, and for the sources too."""
    scores, recipe = {}, ("auto", "--minutes", minutes) if minutes else (benchmark.recipe,)
    for source, targets in benchmark.targets_by_source.items():
        scored = [*targets, source] if minutes else targets
        task = ("--recipe", *recipe, "--source", source, "--targets", ",".join(scored))
        for name, result in dpcl(run, "run", *task, *options)["targets"].items():
            scores[name] = result["iou"][benchmark.scored_class] if benchmark.scored_class else result["miou"]
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(prog="just scores", description=__doc__)
    parser.add_argument("path", type=Path, help="the folder that holds streets/, cells/ and vessels/")
    parser.add_argument("--weights", help="default: PATH/weights/tiny_vit_5m_mobilesam.safetensors")
    parser.add_argument("--run", type=Path, default=Path("runs/scores"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--benchmarks", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS)[:2])
    parser.add_argument("--auto", type=float, metavar="MINUTES", help="in place of the recipes and their variants")
    arguments = parser.parse_args()
    weights = arguments.weights or arguments.path / "weights/tiny_vit_5m_mobilesam.safetensors"

    rows = []
    for name in arguments.benchmarks:
        benchmark, run = BENCHMARKS[name], arguments.run / name
        for source, targets in benchmark.targets_by_source.items():
            for dataset in (source, *targets):
                if not (run / "data" / dataset / "dataset.json").is_file():
                    folder, *options = DATASETS[dataset]
                    dpcl(run, "prepare", "folder", arguments.path / folder, "--as", dataset, *options)
        for variant in ["recipe"] if arguments.auto else arguments.variants:
            options = ["--weights", weights, *as_options(VARIANTS[variant])]
            seeds = [score(run, benchmark, arguments.auto, [*options, "--seed", seed]) for seed in arguments.seeds]
            by_target = ", ".join(f"{target} {over_seeds([each[target] for each in seeds])}" for target in seeds[0])
            means = [fmean(each[name] for name in each.keys() - benchmark.targets_by_source) for each in seeds]
            rows.append([name, "`auto`" if arguments.auto else f"`{variant}`", by_target, over_seeds(means)])
    print_table(["Benchmark", "Variant", "Targets"], ["Score"], rows)


if __name__ == "__main__":
    main()
