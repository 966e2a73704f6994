"""Class maps and overlays for the user's own images and videos."""

import signal
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.files.pictures import overlay, write_label, write_picture
from dpcl_cli.errors import DpclError, Stopped
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.media.image_jobs import (
    ImageJob,
    Writer,
    eval_height_finder,
    is_video,
    list_jobs,
    process_jobs,
    skipped,
    unwritten,
)
from dpcl_cli.stages.media.video_jobs import segment_video
from dpcl_cli.stages.model import choose_ensemble


def predict(
    context: Context,
    paths: Sequence[Path],
    out: Path,
    seg: str | None,
    styles: str | None,
    *,
    label_ids: bool,
    every: int,
    frame_labels: bool,
) -> dict[str, Any]:
    of_videos = {"overlay": ".overlay.mp4"} | ({"output": ".frames"} if frame_labels else {})
    jobs = list_jobs(paths, out, {"output": ".labels.png", "overlay": ".overlay.jpg"}, of_videos)
    model = choose_ensemble(context, seg, styles)
    ids = _label_ids(model.classes) if label_ids else np.arange(len(model.classes), dtype=np.uint8)
    palette = np.zeros((int(ids.max()) + 1, 3), np.uint8)
    palette[ids] = model.palette.colors
    ensemble, tta, eval_height = model.load(), model.context.settings.tta, eval_height_finder(context.run)

    def write_classes(path: Path, classes: np.ndarray) -> None:
        write_label(path, ids[classes], palette)

    def write(job: ImageJob, pixels: np.ndarray, classes: np.ndarray) -> None:
        write_classes(job.outputs["output"], classes)
        write_picture(job.outputs["overlay"], overlay(pixels, classes, model.palette))

    def process(batch: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
        maps = ensemble.segment(images, tta, eval_height(batch[0].input))
        return [partial(write, *each) for each in zip(batch, images, maps, strict=True)]

    def batch_size(job: ImageJob, size: tuple[int, ...]) -> int:
        return ensemble.batch_size(size, [tta], eval_height(job.input))

    stills = [job for job in jobs if not is_video(job.input)]
    results = (
        process_jobs("predict", stills, model.depth, process, batch_size) if stills else {"images": [], "failed": []}
    )
    videos = []
    for job in (job for job in jobs if is_video(job.input)):
        try:
            videos.append(segment_video(job, ensemble, tta, model.palette, every, write_classes))
        except UnusableFile as error:
            results["failed"].append(skipped(job, str(error)))
        except OSError as error:
            results["failed"].append(unwritten(job, error))
        except KeyboardInterrupt as stop:
            message = f"Stopped. Finished results are intact, but {job.input} would start again from its first frame."
            raise Stopped(message, getattr(stop, "signal_number", signal.SIGINT)) from None
    legend = dict(zip(model.classes, ids.tolist(), strict=True))
    return {"seg": model.name, "class_ids": legend, **results, "videos": videos}


def _label_ids(classes: Sequence[str]) -> np.ndarray:
    ids = dict(zip(CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, strict=True))
    if foreign := [name for name in classes if name.casefold() not in ids]:
        raise DpclError(f"Cityscapes has no label id for the model's {', '.join(foreign)}. Leave --label-ids out.")
    return np.array([ids[name.casefold()] for name in classes], np.uint8)
