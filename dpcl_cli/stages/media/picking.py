"""`--pick`: a first pass sketches every frame and writes nothing. The chosen frames then become ordinary jobs."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from dpcl_cli.data.annotations.draft_record import hash_pixels
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.files.pictures import write_picture
from dpcl_cli.data.files.videos import VideoFrame, read_video
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.progress import say
from dpcl_cli.stages.media.frame_writer import PredictOptions
from dpcl_cli.stages.media.image_jobs import ImageJob, ResultNames, Writer, is_video, process_jobs, skipped, unwritten
from dpcl_cli.stages.media.loaded_model import LoadedModel
from dpcl_cli.stages.media.scene_jobs import Done, SceneJob, process_scenes, read_whole, sketch_scene, sort_stills
from dpcl_cli.stages.media.selection import Sketch, most_useful, sketch
from dpcl_cli.stages.media.video_jobs import process_video


class Candidate(NamedTuple):
    job: ImageJob
    frame: int | None
    """Its number, if the job is a video."""
    sketch: Sketch


def pick_frames(
    jobs: list[ImageJob],
    model: LoadedModel,
    count: int,
    options: PredictOptions,
    failed: list[dict[str, str]],
    handled: Collection[str] = (),
) -> list[ImageJob]:
    """A job for each chosen frame, in the order of the inputs, with those of videos last.

    `handled` are the hashes of images whose drafts the user has edited or deleted. They are not picked again.
    """
    candidates = _survey(jobs, model, options.every, failed, handled)
    if len(candidates) < count:
        others = " besides those whose drafts were edited or deleted" if handled else ""
        say(f"--pick asks for {count:,} frames, and there are only {len(candidates):,}{others}.")
    videos = [None if each.frame is None else each.job.input for each in candidates]
    chosen = [candidates[index] for index in sorted(most_useful([each.sketch for each in candidates], videos, count))]
    picked = [each.job for each in chosen if each.frame is None]
    names = ResultNames(path for job in jobs for path in (job.input, *job.outputs.values()))
    for job, frames in groupby((each for each in chosen if each.frame is not None), lambda each: each.job):
        try:
            picked.extend(_extract(job, {each.frame for each in frames}, names, options))
        except UnusableFile as error:
            failed.append(skipped(job, str(error)))
        except OSError as error:
            failed.append(unwritten(job, error))
    return picked


def _survey(
    jobs: list[ImageJob], model: LoadedModel, every: int, failed: list[dict[str, str]], handled: Collection[str]
) -> list[Candidate]:
    candidates: list[Candidate] = []

    def note(job: ImageJob, number: int | None, pixels: np.ndarray, prediction: Prediction) -> None:
        if not handled or hash_pixels(pixels) not in handled:
            candidates.append(Candidate(job, number, sketch(pixels, prediction, len(model.classes))))

    def of_images(batch: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
        frames = zip(batch, images, model.predict(batch[0], images), strict=True)
        return [partial(note, job, None, pixels, prediction) for job, pixels, prediction in frames]

    def of_video(job: ImageJob, batch: Sequence[VideoFrame]) -> list[Writer]:
        frames = zip(batch, model.predict(job, [frame.pixels for frame in batch]), strict=True)
        return [partial(note, job, frame.number, frame.pixels, prediction) for frame, prediction in frames]

    def of_scene(scene: SceneJob, done: Done) -> None:
        if not handled or hash_pixels(read_whole(model, scene)) not in handled:
            candidates.append(Candidate(scene.job, None, sketch_scene(model, scene, done)))

    stills, scenes = sort_stills(jobs, model)
    process_scenes("pick", scenes, of_scene, failed)
    if stills:
        failed += process_jobs("pick", stills, model.depth, model.bands, of_images, model.batch_size)["failed"]
    for job in (job for job in jobs if is_video(job.input)):
        try:
            with read_video(job.input, model.bands) as video:
                process_video(video, every, partial(of_video, job), partial(model.batch_size, job))
        except UnusableFile as error:
            failed.append(skipped(job, str(error)))
        else:
            if video.is_damaged:
                say(f"Warning: {job.input} is cut off or damaged. Frames are picked from those that could be read.")
    return candidates


def _extract(
    job: ImageJob, numbers: set[int | None], names: ResultNames, options: PredictOptions
) -> Iterator[ImageJob]:
    """Writes these frames of a video as RGB images. It is decoded again, since seeking is not exact."""
    folder = job.outputs["overlay"].parent
    with read_video(job.input) as video:
        for frame in islice((each for each in video.frames(options.every) if each.number in numbers), len(numbers)):
            endings = {"image": ".png", **options.image_endings}
            outputs = names.claim(
                folder, job.input, {role: f".{frame.number:06d}{end}" for role, end in endings.items()}
            )
            write_picture(image := outputs.pop("image"), frame.pixels)
            yield ImageJob(image, outputs, {"video": str(job.input), "frame": frame.number})
