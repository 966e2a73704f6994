"""What test-time adaptation does: to single images, and to the scores of whole datasets."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from dpcl_cli.config import Tta
from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.files.pictures import colorize, contact_sheet, write_label, write_picture
from dpcl_cli.engine.inference.scenes import predict_frames
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.files import read_json, write_json
from dpcl_cli.runs.versions import RESULTS, Version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.target_datasets import targets_of
from dpcl_cli.stages.media.image_jobs import ImageJob, Writer, eval_height_finder, list_jobs, process_jobs
from dpcl_cli.stages.model import choose_ensemble, model_to_score
from dpcl_cli.stages.scoring import SCORING_KEYS
from dpcl_cli.stages.scoring.target_tally import tally_target
from dpcl_cli.stages.versions.producing import Outcome, produce

MODES = ("c", "e", "c+e", "tent")


def parse_modes(text: str | None) -> list[str]:
    modes = list(dict.fromkeys(mode.strip().lower() for mode in text.split(","))) if text else []
    if unknown := [mode for mode in modes if mode not in (*MODES, "none")]:
        raise DpclError(f"'{unknown[0]}' is not an adaptation mode. Choose from: {', '.join(MODES)}.")
    return modes


def adapt_images(
    context: Context, paths: Sequence[Path], out: Path, modes: list[str], seg: str | None, styles: str | None
) -> dict[str, Any]:
    if len(modes) > 1:
        raise DpclError("Images are adapted in one mode at a time. Give one --mode, or compare them with --targets.")
    jobs = list_jobs(paths, out, {"output": ".after.png", "before": ".before.png", "comparison": ".adaptation.jpg"})
    model = choose_ensemble(context, seg, styles, train=True)
    tta, palette = model.context.settings.tta, model.palette
    tta = tta.model_copy(update={"mode": modes[0] if modes else tta.mode.replace("none", "c")})
    ensemble, eval_height = model.load(), eval_height_finder(context.run)

    def process(jobs: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
        (job,), (pixels,) = jobs, images
        height = eval_height(job.input)
        before, after = (predict_frames(ensemble, images, each, height)[0].classes for each in (Tta(), tta))

        def write() -> dict[str, Any]:
            write_label(job.outputs["before"], before, palette.colors)
            write_label(job.outputs["output"], after, palette.colors)
            changed = before != after
            maps = [colorize(label, palette) for label in (before, after, np.where(changed, after, IGNORE))]
            sheet = contact_sheet([[pixels, *maps]], ["input", "before", "after", "changed to"], 480)
            write_picture(job.outputs["comparison"], sheet)
            return {"changed_percent": 100 * float(changed.mean())}

        return [write]

    results = process_jobs("tta", jobs, model.depth, model.bands, process)
    return {"seg": model.name, "mode": tta.mode, "steps": tta.steps, **results}


def compare_modes(context: Context, modes: list[str], seg: str | None, styles: str | None) -> dict[str, Any]:
    """mIoU without adaptation, and after each step of each mode. Every frame is projected once."""
    model = model_to_score(context, seg, styles)
    context, tta, modes = model.context, model.context.settings.tta, [mode for mode in modes or MODES if mode != "none"]
    selections, inputs = targets_of(model)
    cases = [("none", 0), *((mode, steps) for mode in modes for steps in range(1, tta.steps + 1))]
    variants = [tta.model_copy(update={"mode": mode, "steps": steps}) for mode, steps in cases]

    def work(version: Version) -> Outcome:
        ensemble = model.load()
        counted = {}
        for target, frames in selections:
            tally = tally_target(ensemble, target, frames, variants, context.world, version.path)
            counted[target.dataset.name] = target, tally.confusions
        rows = []
        for index, (mode, steps) in enumerate(cases):
            miou = {name: target.miou(matrices[index]) for name, (target, matrices) in counted.items()}
            counts = {name: target.class_count(matrices[index]) for name, (target, matrices) in counted.items()}
            mean = fmean(miou.values())
            rows.append({"mode": mode, "steps": steps, "miou": miou, "mean_miou": mean, "class_count": counts})
        results = {"seg": model.name, "protocol": context.settings.protocol, "results": rows}
        context.world.on_main(lambda: write_json(version.path / RESULTS, results))
        return Outcome({"mean_miou_by_mode": {row["mode"]: row["mean_miou"] for row in rows}}, (RESULTS,))

    identity = model.differences("tta.", "seed", *SCORING_KEYS, "runtime.precision", without=("tta.mode",))
    version = produce(
        context, "tta", {**identity, "modes": modes, "evaluate.protocol": context.settings.protocol}, inputs, work
    )
    return {"version": version.name, "path": str(version.path), **read_json(version.file(RESULTS))}
