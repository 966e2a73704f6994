"""Per-class IoU and mIoU on target datasets."""

import csv
import io
from statistics import fmean
from typing import Any

from dpcl_cli.method.metrics import mean_of_known
from dpcl_cli.runs.files import read_json, write_json, write_text
from dpcl_cli.runs.versions import RESULTS, Version
from dpcl_cli.stages.choosing.ensemble_members import TrainedEnsemble
from dpcl_cli.stages.choosing.target_datasets import Selection, targets_of
from dpcl_cli.stages.scoring import SCORING_KEYS
from dpcl_cli.stages.scoring.paper_scores import published_scores
from dpcl_cli.stages.scoring.target_tally import Tally, tally_target
from dpcl_cli.stages.versions.producing import Outcome, produce
from dpcl_cli.textfiles import spreadsheet_text

NOT_IN_SYNTHIA_16 = ("terrain", "truck", "train")


def evaluate(model: TrainedEnsemble) -> dict[str, Any]:
    context, world, tta = model.context, model.context.world, model.context.settings.tta
    selections, inputs = targets_of(model)

    def work(version: Version) -> Outcome:
        ensemble = model.load()
        targets = {}
        for selection in selections:
            tally = tally_target(ensemble, *selection, [tta], world, version.path)
            targets[selection.target.dataset.name] = _describe(selection, tally)
        (first, *others), datasets = model.members, [target.dataset for target, _ in selections]
        results = {
            "seg": model.name,
            "protocol": context.settings.protocol,
            "tta": tta.mode,
            "classes": model.classes,
            "colors": model.palette.colors.tolist(),
            "demo": any(dataset.kind == "demo" for dataset in datasets),
            "targets": targets,
            "mean_miou": fmean(scores["miou"] for scores in targets.values()),
            "paper": None if others else published_scores(context, first.segmenter, first.styles, datasets),
        }
        world.on_main(lambda: write_json(version.path / RESULTS, results))
        world.on_main(lambda: write_text(version.path / "results.csv", _as_csv(results)))
        summary = {
            "miou": {name: scores["miou"] for name, scores in targets.items()},
            "mean_miou": results["mean_miou"],
        }
        return Outcome({**summary, "protocol": results["protocol"]}, (RESULTS,))

    adaptation = () if tta.mode == "none" else ("tta.", "seed")
    identity = model.differences(*SCORING_KEYS, "runtime.precision", *adaptation)
    version = produce(context, "eval", {**identity, "evaluate.protocol": context.settings.protocol}, inputs, work)
    return {"version": version.name, "path": str(version.path), **read_json(version.file(RESULTS))}


def _describe(selection: Selection, tally: Tally) -> dict[str, Any]:
    (target, frames), confusion = selection, tally.confusions[0]
    iou, dataset = target.iou(confusion), target.dataset
    description = {
        "miou": target.miou(confusion),
        "iou": iou,
        "images": len(frames),
        "class_count": target.class_count(confusion),
        "eval_height": dataset.eval_height,
        "confusion": confusion.tolist(),
        "samples": [
            {
                "image": frames[index].image,
                "reason": reason,
                "accuracy": tally.accuracies[index],
                "confidence": tally.confidences[index],
                "least_sure": index in tally.least_sure(),
                "picture": f"samples/{dataset.name}/{index}.png",
            }
            for index, reason in tally.pictured(len(frames)).items()
        ],
    }
    if dataset.kind == "synthia":
        description["miou_16"] = mean_of_known(score for name, score in iou.items() if name not in NOT_IN_SYNTHIA_16)
    if conditions := {group: target.miou(matrices[0]) for group, matrices in sorted(tally.by_group.items()) if group}:
        description["conditions"] = conditions
    return description


def _as_csv(results: dict[str, Any]) -> str:
    targets, text = results["targets"].values(), io.StringIO()
    csv.writer(text).writerows(
        [
            ["class", *map(spreadsheet_text, results["targets"])],
            *([spreadsheet_text(name), *(scores["iou"][name] for scores in targets)] for name in results["classes"]),
            ["mIoU", *(scores["miou"] for scores in targets)],
            ["classes in the mean", *(scores["class_count"] for scores in targets)],
            ["images", *(scores["images"] for scores in targets)],
            ["protocol", *(results["protocol"] for _ in targets)],
        ]
    )
    return text.getvalue()
