"""The paper's figures (Yang, Gu and Sun, AAAI 2023), by the recipe that reproduces them."""

from typing import Any

from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.recipes import DEFAULTS, load_recipe, settings_from, values_of
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.context import Context
from dpcl_cli.settings.paper_recipes import RELEASE_DETAILS
from dpcl_cli.stages.scoring import SCORING_KEYS

TARGETS = {"gtav": ("cityscapes", "bdd", "mapillary"), "cityscapes": ("bdd", "synthia", "gtav")}

# For each adaptation mode: the mIoU on the source's three targets, then their mean. None where the paper gives none.
Figures = tuple[float | None, float | None, float | None, float | None]


def _mean_only(mean: float) -> dict[str, Figures]:
    return {"none": (None, None, None, mean)}


MIOU: dict[str, dict[str, Figures]] = {
    "gtav-resnet50": {
        "none": (44.87, 40.21, 46.74, 43.94),
        "c": (46.34, 40.67, 48.28, 45.10),
        "c+e": (46.02, 41.14, 48.79, 45.32),
        "e": (45.90, None, None, None),
        "tent": (45.80, None, None, None),
    },
    "gtav-shufflenetv2": {
        "none": (36.66, 34.35, 39.92, 36.98),
        "c": (39.12, 35.86, 42.19, 39.06),
        "c+e": (37.94, 35.40, 41.15, 38.16),
    },
    "gtav-mobilenetv2": {
        "none": (37.57, 35.45, 40.30, 37.77),
        "c": (41.16, 36.59, 42.94, 40.23),
        "c+e": (39.13, 36.86, 41.83, 39.27),
    },
    "cityscapes-resnet50": {
        "none": (52.29, 26.60, 46.00, 41.63),
        "c": (52.23, 26.68, 46.26, 41.72),
        "c+e": (53.30, 26.91, 47.25, 42.49),
    },
    "cityscapes-shufflenetv2": {
        "none": (43.96, 23.24, 41.93, 36.38),
        "c": (44.18, 23.60, 42.23, 36.67),
        "c+e": (44.53, 23.95, 43.49, 37.32),
    },
    "cityscapes-mobilenetv2": {
        "none": (46.23, 24.68, 44.17, 38.36),
        "c": (46.37, 24.76, 44.32, 38.48),
        "c+e": (46.76, 25.17, 45.49, 39.14),
    },
    "gtav-resnet50-baseline": {"none": (28.95, 25.12, 28.18, 27.42)},
    "gtav-shufflenetv2-baseline": {"none": (25.56, 22.17, 28.60, 25.44)},
    "gtav-mobilenetv2-baseline": {"none": (25.92, 25.73, 26.45, 26.03)},
    "cityscapes-resnet50-baseline": {"none": (44.91, 23.29, 42.55, 36.92)},
    "cityscapes-shufflenetv2-baseline": {"none": (38.09, 21.25, 36.45, 31.93)},
    "cityscapes-mobilenetv2-baseline": {"none": (40.13, 21.64, 37.32, 33.03)},
    "ablation-ssdp-only": {"none": (40.13, 39.47, 43.13, 40.91)},
    "ablation-no-div": {"none": (43.68, 39.89, 45.05, 42.87)},
    "ablation-autoencoder": {"none": (36.41, 34.47, 36.61, 35.83)},
    "ablation-no-restyle": {"none": (43.13, 39.77, 45.10, 42.67)},
    "ablation-ssdp-geometric": _mean_only(44.20),
    "ablation-pp-scl-ce": _mean_only(43.08),
    "ablation-pp-scl-js": _mean_only(43.65),
    "ablation-pp-ce": _mean_only(43.46),
    "ablation-no-pp": _mean_only(41.14),
    "ablation-no-pc": _mean_only(42.12),
    "ablation-no-ic": _mean_only(43.12),
    "ablation-ic-infonce": _mean_only(42.21),
}

# On Cityscapes without adaptation, in the order of its classes.
CLASS_IOU = {
    "gtav-resnet50": "77.1 33.7 72.0 27.9 21.9 33.7 42.9 28.4 84.4 34.5 80.3 63.3 22.9 82.4 28.3 35.8 7.9 30.0 45.1",
    "gtav-resnet50-baseline": "45.1 23.13 56.77 16.63 16.3 23.9 30.0 13.37 80.87 24.27 38.93 58.17 7.17 61.03 20.03 "
    "17.4 1.17 8.5 7.33",
}


def published_scores(
    context: Context, segmenter: Version, styles: Version | None, targets: list[Dataset]
) -> dict[str, Any] | None:
    """The paper's figures for the recipe that the model was trained under, and where this run departs from it."""
    record, mode = segmenter.record, context.settings.tta.mode
    name = next((name for name in record["recipe"]["builtins"] if name in MIOU), None)
    if name is None or mode not in MIOU[name]:
        return None
    paper = values_of(settings_from(load_recipe(name).values))
    projector = segmenter.upstream("ssdp")
    ours = DEFAULTS | context.differences(*SCORING_KEYS, *(() if mode == "none" else ("tta.",)))
    for version in filter(None, (projector, styles, segmenter)):
        ours |= version.record["settings"]
        if "imported" in version.record["inputs"]:
            ours |= {key: paper[key] for key in RELEASE_DETAILS if key.startswith(f"{version.stage}.")}
    ours |= {"seg.ssdp": "auto" if projector else "none", "tta.mode": "none"}
    source_kind = record["inputs"].get("source", {}).get("kind", paper["source"])
    if source_kind != paper["source"] or ours["seg.backbone"] != paper["seg.backbone"]:
        return None

    *by_target, mean = MIOU[name][mode]
    by_kind = dict(zip(TARGETS[source_kind], by_target, strict=True))
    miou = {target.name: score for target in targets if (score := by_kind.get(target.kind))}
    mean = mean if sorted(target.kind for target in targets) == sorted(by_kind) else None
    if not miou and mean is None:
        return None
    compared = ("seg.", "tta.", *SCORING_KEYS, *(("ssdp.", "styles.") if projector else ()))
    departures = [key for key in paper if key.startswith(compared) and ours[key] != paper[key]]
    if context.settings.protocol != "paper":
        departures.append("evaluate.protocol")
    if {context.world.compute.precision, *map(_precision_of, filter(None, (projector, segmenter)))} != {"fp32"}:
        departures.append("mixed precision (the release's is --precision fp32)")
    source = record["inputs"].get("source", {})
    if "trained_on" in record:
        departures.append("--from" if "from" in record["inputs"] else "several sources")
    departures += [f"{source['dataset']} ({phrase})" for phrase in source.get("departures", ())]
    departures += [f"{target.name} ({phrase})" for target in targets for phrase in target.departures]
    iou = {
        target.name: dict(zip(CITYSCAPES_CLASSES, map(float, CLASS_IOU[name].split()), strict=True))
        for target in targets
        if target.kind == "cityscapes" and mode == "none" and name in CLASS_IOU
    }
    return {"recipe": name, "miou": miou, "mean_miou": mean, "iou": iou, "departures": departures}


def _precision_of(version: Version) -> str:
    asked = version.record["settings"].get("runtime.precision", "auto")
    return "fp32" if "imported" in version.record["inputs"] else version.result.get("precision", asked)
