"""`--format`: images and the frames of videos become drafts for an annotation tool."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.drafts.folder import DraftFolder
from dpcl_cli.data.files.images import UnusableFile
from dpcl_cli.data.files.videos import VideoFrame, read_video
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.errors import DpclError, first_few
from dpcl_cli.progress import say
from dpcl_cli.stages.media.frame_writer import FrameWriter
from dpcl_cli.stages.media.image_jobs import ImageJob, Writer, is_video, process_jobs, skipped
from dpcl_cli.stages.media.loaded_model import LoadedModel
from dpcl_cli.stages.media.scene_jobs import Done, SceneJob, predict_whole, process_scenes, sort_stills
from dpcl_cli.stages.media.video_jobs import process_video

_KEPT = {"edited": "Kept {} draft(s) that were edited: {}.", "deleted": "Left out {} draft(s) that were deleted: {}."}


def outside(folder: Path, jobs: list[ImageJob]) -> list[ImageJob]:
    """The drafts' own images are not drafted again."""
    if others := [job for job in jobs if not job.input.parent.resolve().is_relative_to(folder.resolve())]:
        return others
    raise DpclError(f"The images lie in {folder}, where the drafts would go. Name a new folder with --out.")


class Drafter:
    def __init__(self, drafts: DraftFolder, model: LoadedModel, writer: FrameWriter, scratch: Path) -> None:
        """The jobs' outputs lie in `scratch`, and serve only to name the drafts."""
        self.drafts, self.model, self.writer, self.scratch = drafts, model, writer, scratch
        self.entries: list[dict[str, Any]] = []

    def draft(self, jobs: list[ImageJob], failed: list[dict[str, str]]) -> None:
        def of_images(batch: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
            frames = zip(batch, images, self.model.predict(batch[0], images), strict=True)
            return [partial(self._add, job, self._name(job), job.origin, pixels, each) for job, pixels, each in frames]

        def of_scene(scene: SceneJob, done: Done) -> None:
            self._add(scene.job, self._name(scene.job), scene.job.origin, *predict_whole(model, scene, done))

        model = self.model
        stills, scenes = sort_stills(jobs, model)
        process_scenes("predict", scenes, of_scene, failed)
        if stills:
            failed += process_jobs("predict", stills, model.depth, model.bands, of_images, model.batch_size)["failed"]
        for job in (job for job in jobs if is_video(job.input)):
            try:
                self._draft_video(job)
            except UnusableFile as error:
                failed.append(skipped(job, str(error)))

    def _draft_video(self, job: ImageJob) -> None:
        def add(frame: VideoFrame, prediction: Prediction) -> None:
            origin = {"video": str(job.input), "frame": frame.number}
            self._add(job, f"{self._name(job)}.{frame.number:06d}", origin, frame.pixels, prediction)

        def process(batch: Sequence[VideoFrame]) -> list[Writer]:
            predictions = self.model.predict(job, [frame.pixels for frame in batch])
            return [partial(add, *pair) for pair in zip(batch, predictions, strict=True)]

        with read_video(job.input, self.model.bands) as video:
            process_video(video, self.writer.options.every, process, partial(self.model.batch_size, job))
        if video.is_damaged:
            say(f"Warning: {job.input} is cut off or damaged. The drafts are of the frames that could be read.")

    def _name(self, job: ImageJob) -> str:
        """With its folders, since all drafts share one."""
        return "_".join(job.outputs["overlay"].relative_to(self.scratch).parts).rpartition(".overlay.")[0]

    def _add(
        self, job: ImageJob, name: str, origin: dict[str, Any], pixels: np.ndarray, prediction: Prediction
    ) -> None:
        options = self.writer.options
        label = prediction.sure_classes(options.min_confidence)
        image, annotation = self.drafts.add(name, pixels, label, None if origin else job.input)
        maps = {}
        if ending := options.mask_endings.get("confidence_map"):
            maps["confidence_map"] = options.out / "confidence" / f"{image.stem}{ending}"
        files = {"input": image if origin else job.input, "output": annotation, "image": image, **maps}
        figures = self.writer.write(maps, pixels, prediction)
        self.entries.append({role: str(path) for role, path in files.items()} | origin | figures)


def describe_drafts(drafts: DraftFolder) -> dict[str, Any]:
    """Says which were left as they are, and returns the same for the JSON."""
    for reason, message in _KEPT.items():
        if names := [image.stem for image, own in drafts.kept.items() if own == reason]:
            say(message.format(len(names), first_few(names, 8)))
    return {
        "format": drafts.record.format,
        "folder": str(drafts.record.folder),
        "written": len(drafts.written),
        "kept": [{"image": str(image), "reason": reason} for image, reason in drafts.kept.items()],
    }
