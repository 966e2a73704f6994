"""Class maps, overlays, confidence and areas for the user's own images and videos."""

import signal
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from dpcl_cli.data.drafts.folder import open_drafts
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.errors import Stopped
from dpcl_cli.progress import say
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.media.draft_jobs import Drafter, describe_drafts, outside
from dpcl_cli.stages.media.frame_writer import FrameWriter, PredictOptions
from dpcl_cli.stages.media.image_jobs import ImageJob, Writer, is_video, list_jobs, process_jobs, skipped, unwritten
from dpcl_cli.stages.media.loaded_model import LoadedModel
from dpcl_cli.stages.media.picking import pick_frames
from dpcl_cli.stages.media.scene_jobs import process_scenes, segment_scene, sort_stills
from dpcl_cli.stages.media.table import write_table
from dpcl_cli.stages.media.video_jobs import segment_video
from dpcl_cli.stages.model import choose_ensemble


def predict(
    context: Context, paths: Sequence[Path], seg: str | None, styles: str | None, options: PredictOptions
) -> dict[str, Any]:
    if options.format:
        return _predict_drafts(context, paths, seg, styles, options, options.format)
    jobs = list_jobs(paths, options.out, options.image_endings, options.video_endings, options.geotiff_endings)
    trained = choose_ensemble(context, seg, styles)
    writer, model = FrameWriter(trained.palette, options), LoadedModel(trained)
    failed: list[dict[str, str]] = []
    if options.pick:
        jobs = pick_frames(jobs, model, options.pick, options, failed)
    stills, scenes = sort_stills(jobs, model)
    images = _segment_images(stills, model, writer, failed)
    images += process_scenes("predict", scenes, partial(segment_scene, model, writer), failed)
    places = {str(job.input): place for place, job in enumerate(jobs)}
    images.sort(key=lambda image: places[image["input"]])
    videos = _segment_videos([job for job in jobs if is_video(job.input)], model, writer, failed)
    _warn_of_blank_masks([*images, *videos], options)
    is_many = len(images) > 1 or any(path.is_dir() for path in paths)
    table = write_table(options.out, trained.classes, [*images, *videos], create=is_many)
    results = {"seg": trained.name, "class_ids": writer.class_ids, "images": images, "failed": failed, "videos": videos}
    return results | ({"table": str(table)} if table else {})


def _predict_drafts(
    context: Context, paths: Sequence[Path], seg: str | None, styles: str | None, options: PredictOptions, format: str
) -> dict[str, Any]:
    failed: list[dict[str, str]] = []
    with TemporaryDirectory() as scratch:  # for the frames that are picked from videos
        jobs = outside(options.out, list_jobs(paths, Path(scratch), options.image_endings, options.video_endings))
        trained = choose_ensemble(context, seg, styles)
        with open_drafts(options.out, format, trained.palette) as drafts:
            writer, model = FrameWriter(trained.palette, options), LoadedModel(trained)
            drafter = Drafter(drafts, model, writer, Path(scratch))
            if options.pick:
                jobs = pick_frames(jobs, model, options.pick, options, failed, drafts.handled_images())
            drafter.draft(jobs, failed)
    _warn_of_blank_masks(drafter.entries, options)
    table = write_table(options.out, trained.classes, drafter.entries, create=True)
    results = {"seg": trained.name, "class_ids": writer.class_ids, "images": drafter.entries, "failed": failed}
    return results | {"videos": [], "drafts": describe_drafts(drafts)} | ({"table": str(table)} if table else {})


def _warn_of_blank_masks(entries: list[dict[str, Any]], options: PredictOptions) -> None:
    if options.min_confidence and (blank := sum(not any(entry["areas"].values()) for entry in entries)):
        say(
            f"Warning: in {blank:,} of {len(entries):,} inputs no pixel reaches --min-confidence "
            f"{options.min_confidence:g}, so nothing is labelled. Lower it."
        )


def _segment_images(
    jobs: list[ImageJob], model: LoadedModel, writer: FrameWriter, failed: list[dict[str, str]]
) -> list[dict[str, Any]]:
    def process(batch: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
        frames = zip(batch, images, model.predict(batch[0], images), strict=True)
        return [partial(writer.write, job.outputs, pixels, prediction) for job, pixels, prediction in frames]

    if not jobs:
        return []
    results = process_jobs("predict", jobs, model.depth, model.bands, process, model.batch_size)
    failed += results["failed"]
    return results["images"]


def _segment_videos(
    jobs: list[ImageJob], model: LoadedModel, writer: FrameWriter, failed: list[dict[str, str]]
) -> list[dict[str, Any]]:
    videos = []
    for job in jobs:
        try:
            videos.append(segment_video(job, model, writer))
        except UnusableFile as error:
            failed.append(skipped(job, str(error)))
        except OSError as error:
            failed.append(unwritten(job, error))
        except KeyboardInterrupt as stop:
            message = f"Stopped. Finished results are intact, but {job.input} would start again from its first frame."
            raise Stopped(message, getattr(stop, "signal_number", signal.SIGINT)) from None
    return videos
