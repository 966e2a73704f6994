"""Trains the Lite0 recipes on PATH/idda, scores them on the other datasets there, and prints Markdown tables."""

import argparse
from pathlib import Path
from statistics import fmean

from benchmarks.study import NO_LOSSES, as_options, dpcl, over_seeds, print_table

RECIPES = ("streets-baseline", "streets-dpcl", "streets")
REAL, RAIN = ("kitti", "camvid"), "idda-rain"

# Each takes one part out of `streets`.
ABLATIONS = {
    "class-balance": ["seg.class_balance=0"],
    "frozen-statistics": ["seg.frozen_statistics=false"],
    "frozen-stages": ["seg.frozen_stages=0"],
    "all-crops-class-uniform": ["seg.class_uniform_share=0.5"],
    "flip": ["predict.flip=false"],
    "single-centre": ["styles.clusters=10"],
    "projector": ["seg.ssdp=none"],
    "contrastive-losses": NO_LOSSES,
    "projector-losses-and-jitter": ["seg.ssdp=none", "seg.augment=false", *NO_LOSSES],
}

Scores = dict[str, float]


class Study:
    def __init__(self, run: Path, weights: str) -> None:
        self.run, self.weights = run, weights

    def scores(self, recipe: str, seed: int, changes: list[str], adapt: bool) -> dict[str, Scores]:
        """mIoU by target, for each adaptation mode."""
        options = ["--recipe", recipe, "--seed", seed, *as_options(changes)]
        results = dpcl(self.run, "run", *options, "--weights", self.weights, "--targets", ",".join([*REAL, RAIN]))
        by_mode = {"none": {name: scores["miou"] for name, scores in results["targets"].items()}}
        if adapt:
            versions = results["versions"]
            chosen = [
                word for stage in ("seg", "styles") if stage in versions for word in (f"--{stage}", versions[stage])
            ]
            rows = dpcl(self.run, "tta", *options, *chosen, "--targets", ",".join(REAL))["results"]
            by_mode |= {row["mode"]: row["miou"] for row in rows[1:]}
        return by_mode


def _row(titles: list[str], seeds: list[Scores]) -> list[str]:
    columns = [[scores[name] for scores in seeds if name in scores] for name in (*REAL, RAIN)]
    columns.insert(2, [fmean(scores[name] for name in REAL) for scores in seeds])
    return [*titles, *map(over_seeds, columns)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="just streets", description=__doc__)
    parser.add_argument("path", type=Path, help=f"the folder that holds idda, {RAIN}, {' and '.join(REAL)}")
    parser.add_argument("--weights", help="default: PATH/../weights/tf_efficientnet_lite0.safetensors, else timm's hub")
    parser.add_argument("--run", type=Path, default=Path("runs/streets"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--recipes", nargs="+", default=RECIPES)
    parser.add_argument(
        "--ablate", nargs="*", choices=ABLATIONS, help="take these parts out of `streets`; none named: each"
    )
    arguments = parser.parse_args()
    beside = arguments.path.resolve().parent / "weights/tf_efficientnet_lite0.safetensors"
    study = Study(arguments.run, arguments.weights or (str(beside) if beside.is_file() else "imagenet"))
    for name in ("idda", RAIN, *REAL):
        dpcl(study.run, "prepare", "folder", arguments.path / name, "--as", name)

    rows, ablating = [], arguments.ablate is not None
    if ablating:
        for part in ("nothing", *(arguments.ablate or ABLATIONS)):
            runs = [study.scores("streets", seed, ABLATIONS.get(part, []), adapt=False) for seed in arguments.seeds]
            rows.append(_row([part], [run["none"] for run in runs]))
    else:
        for recipe in arguments.recipes:
            runs = [study.scores(recipe, seed, [], adapt=True) for seed in arguments.seeds]
            rows += [_row([f"`{recipe}`", f"`{mode}`"], [run[mode] for run in runs]) for mode in runs[0]]
    titles = ["Taken out"] if ablating else ["Recipe", "Adaptation"]
    print_table(titles, [*REAL, "Streets score", RAIN], rows)


if __name__ == "__main__":
    main()
