"""Scenes and GeoTIFFs through a model. They are read and written a few rows at a time."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple, TypeVar

import cv2
import numpy as np

from dpcl_cli.data.classes import IGNORE
from dpcl_cli.data.files.georeference import Georeference
from dpcl_cli.data.files.images import MAX_PIXELS, UnusableFile
from dpcl_cli.data.files.pictures import class_areas
from dpcl_cli.data.files.scene_maps import scene_map
from dpcl_cli.data.files.scenes import Header, Scene, open_scene, read_header, reduction, row_spans
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.engine.inference.scenes import joined, needs_windows
from dpcl_cli.progress import progress_bar, say, say_once
from dpcl_cli.stages.media.frame_writer import FrameWriter
from dpcl_cli.stages.media.image_jobs import ImageJob, is_video, skipped, unwritten
from dpcl_cli.stages.media.loaded_model import LoadedModel
from dpcl_cli.stages.media.selection import Sketch, sketch

Result = TypeVar("Result")
Done = Callable[[int], object]  # gets counts of pixels


class SceneJob(NamedTuple):
    job: ImageJob
    header: Header


def sort_stills(jobs: list[ImageJob], model: LoadedModel) -> tuple[list[ImageJob], list[SceneJob]]:
    """Ordinary images, and those that are large, georeferenced or marked with no-data."""
    ordinary, scenes = [], []
    for job in (job for job in jobs if not is_video(job.input)):
        header = read_header(job.input)
        is_large = header and (needs_windows(model.ensemble, header.size) or math.prod(header.size) > MAX_PIXELS)
        if header and (is_large or header.georeference or header.marks_no_data):
            scenes.append(SceneJob(job, header))
        else:
            ordinary.append(job)
    return ordinary, scenes


def process_scenes(
    name: str, scenes: list[SceneJob], process: Callable[[SceneJob, Done], Result], failed: list[dict[str, str]]
) -> list[Result]:
    """Under one progress bar, and going on past a failure."""
    if not scenes:
        return []
    results = []
    with progress_bar(name, sum(math.prod(header.size) for _, header in scenes), "pixel", in_si=True) as bar:
        for scene in scenes:
            after = bar.n + math.prod(scene.header.size)
            try:
                results.append(process(scene, bar.update))
            except UnusableFile as error:
                failed.append(skipped(scene.job, str(error)))
            except OSError as error:
                failed.append(unwritten(scene.job, error))
            bar.update(after - bar.n)
    return results


def sketch_scene(model: LoadedModel, scene_job: SceneJob, done: Done) -> Sketch:
    """From its reduced picture, and the prediction at those of its pixels that hold data."""
    classes, confidence = [np.zeros(1, np.uint8)], [np.ones(1, np.float32)]  # one sure pixel, in case none does
    with _opened(model, scene_job) as (scene, picture):
        step = reduction(scene.size)
        for rows in model.predict_scene(scene_job.job, scene, done):
            has_data = rows.classes[::step, ::step] != IGNORE
            classes.append(rows.classes[::step, ::step][has_data])
            confidence.append(rows.confidence[::step, ::step][has_data])
    as_column = Prediction(np.hstack(classes)[:, None], np.hstack(confidence)[:, None])
    return sketch(picture, as_column, len(model.classes))


def read_whole(model: LoadedModel, scene_job: SceneJob) -> np.ndarray:
    with _opened_for_draft(model, scene_job) as (scene, _):
        return scene.read(0, scene.size[0])[0]


def predict_whole(model: LoadedModel, scene_job: SceneJob, done: Done) -> tuple[np.ndarray, Prediction]:
    """Its pixels, and their prediction."""
    with _opened_for_draft(model, scene_job) as (scene, _):
        return scene.read(0, scene.size[0])[0], joined(model.predict_scene(scene_job.job, scene, done))


def segment_scene(model: LoadedModel, writer: FrameWriter, scene_job: SceneJob, done: Done) -> dict[str, Any]:
    """No result is written until all rows are predicted."""
    job, header = scene_job
    outputs, place = job.outputs, header.georeference
    with ExitStack() as stack:
        scene, picture = stack.enter_context(_opened(model, scene_job))
        ids, confidences = (stack.enter_context(scene_map(scene.size, outputs["output"].parent)) for _ in range(2))
        tally, reduced, step = _Tally(place), [], reduction(scene.size)
        for prediction in model.predict_scene(job, scene, done):
            classes = prediction.sure_classes(writer.options.min_confidence)
            reduced.append(classes[-tally.rows % step :: step, ::step].copy())
            tally.add(prediction, classes)
            ids.append(writer.as_ids(classes))
            if "confidence_map" in outputs:
                confidences.append(cv2.convertScaleAbs(prediction.confidence, alpha=255))

        writer.write_overlay(outputs["overlay"], picture, np.vstack(reduced))
        if path := outputs.get("confidence_map"):
            confidences.write_png(path)
        if place and (path := outputs.get("confidence_geotiff")):
            confidences.write_geotiff(path, place, 0)
        if place and (path := outputs.get("geotiff")):
            ids.write_geotiff(path, place, IGNORE, writer.id_colors, writer.class_ids)
        ids.write_png(outputs["output"], writer.id_colors)
    if not tally.with_data:
        say(f"Warning: every pixel of {job.input} is transparent or marked as no data, so none is labelled.")
    return job.entry | tally.figures(writer.class_ids)


def _opened(model: LoadedModel, scene_job: SceneJob) -> AbstractContextManager[tuple[Scene, np.ndarray]]:
    job, header = scene_job
    if math.prod(header.size) > MAX_PIXELS and not needs_windows(model.ensemble, header.size):
        reason = f"it has more than the limit of {MAX_PIXELS // 10**6} megapixels for an image that is predicted whole"
        raise UnusableFile(job.input, reason, "Add --tiles if it is a scene, or scale it down.")
    model.trained.members[0].warn_of_pixel_size(header.pixel_metres)
    if (mask := job.input.with_name(f"{job.input.name}.msk")).is_file():
        cure = "Move it into the image, as with `gdal_translate --config GDAL_TIFF_INTERNAL_MASK YES IN OUT.tif`."
        say_once(f"Warning: the mask {mask} is not read, so pixels without data are labelled too. {cure}")
    return open_scene(job.input, model.depth, model.bands, job.outputs["output"].parent)


def _opened_for_draft(model: LoadedModel, scene_job: SceneJob) -> AbstractContextManager[tuple[Scene, np.ndarray]]:
    if math.prod(scene_job.header.size) > MAX_PIXELS:
        reason = f"it has more than the limit of {MAX_PIXELS // 10**6} megapixels for a draft"
        raise UnusableFile(scene_job.job.input, reason, "Cut it up.")
    return _opened(model, scene_job)


class _Tally:
    """A scene's figures, from its rows in order."""

    def __init__(self, place: Georeference | None) -> None:
        self.place, self.rows, self.with_data, self.confidence = place, 0, 0, 0.0
        self.pixels = np.zeros(256, np.int64)
        self.square_metres = np.zeros(256) if place else None

    def add(self, prediction: Prediction, classes: np.ndarray) -> None:
        self.with_data += int(np.count_nonzero(prediction.classes != IGNORE))
        self.confidence += float(np.nan_to_num(prediction.confidence.sum(dtype=np.float64)))
        for top, bottom in row_spans((len(classes), classes.shape[1])):
            self._count(classes[top:bottom])

    def _count(self, classes: np.ndarray) -> None:
        pixels, (height, width) = np.array(class_areas(classes)), classes.shape
        each = self.place.square_metres(self.rows, self.rows + height, width) if self.place else None
        if each is None or self.square_metres is None:
            self.square_metres = None
        elif each.size == 1:
            self.square_metres += pixels * each.item()
        else:
            self.square_metres += np.bincount(classes.ravel(), np.broadcast_to(each, classes.shape).ravel(), 256)
        self.pixels += pixels
        self.rows += height

    def figures(self, class_ids: Mapping[str, int]) -> dict[str, Any]:
        figures = {
            "confidence": self.confidence / max(self.with_data, 1),
            "areas": dict(zip(class_ids, self.pixels.tolist(), strict=False)),
        }
        if self.square_metres is not None:
            figures["square_metres"] = dict(zip(class_ids, self.square_metres.tolist(), strict=False))
        elif self.place and not self.place.names_its_system:
            say_once(
                "Some images name no coordinate system, as is usual with a world file. "
                "Their areas are in pixels only, and their GeoTIFFs need the system assigned in your GIS."
            )
        elif self.place:
            say_once("Some GeoTIFFs do not state their pixel size on the ground, so their areas are in pixels only.")
        return figures
