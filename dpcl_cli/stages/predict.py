"""Class maps and overlays for the user's own images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS
from dpcl_cli.data.files.pictures import overlay, write_label, write_picture
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.choosing.segmenter_version import choose_model
from dpcl_cli.stages.shared.image_jobs import ImageJob, Writer, eval_height_finder, plan_jobs, process_jobs
from dpcl_cli.stages.shared.plan import Plan


def predict(
    plan: Plan, paths: Sequence[Path], out: Path, seg: str | None, styles: str | None, label_ids: bool
) -> dict[str, Any]:
    jobs = plan_jobs(paths, out, {"output": ".labels.png", "overlay": ".overlay.jpg"})
    model = choose_model(plan, seg, styles)
    ids = _label_ids(model.classes) if label_ids else np.arange(len(model.classes), dtype=np.uint8)
    palette = np.zeros((int(ids.max()) + 1, 3), np.uint8)
    palette[ids] = model.palette.colors
    predictor, eval_height = model.predictor(), eval_height_finder(plan.run)

    def process(job: ImageJob, pixels: np.ndarray) -> Writer:
        image = predictor.project(pixels, eval_height(job.input))
        classes = next(predictor.classify(image, pixels.shape[:2], [model.plan.settings.tta])).cpu().numpy()

        def write() -> None:
            write_label(job.outputs["output"], ids[classes], palette)
            write_picture(job.outputs["overlay"], overlay(pixels, classes, model.palette))

        return write

    legend = dict(zip(model.classes, ids.tolist(), strict=True))
    return {"seg": model.segmenter.name, "class_ids": legend, **process_jobs("predict", jobs, model.depth, process)}


def _label_ids(classes: Sequence[str]) -> np.ndarray:
    ids = dict(zip(CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, strict=True))
    if foreign := [name for name in classes if name.casefold() not in ids]:
        raise DpclError(f"Cityscapes has no label id for the model's {', '.join(foreign)}. Leave --label-ids out.")
    return np.array([ids[name.casefold()] for name in classes], np.uint8)
