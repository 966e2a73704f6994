"""One video through a model. Decoding, the network and encoding each have a thread, with a few frames between them."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from dpcl_cli.data.files.pictures import is_own_picture
from dpcl_cli.data.files.videos import Video, VideoFrame, read_video, write_video
from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.parallel import batches, in_background, read_ahead
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.stages.media.frame_writer import FrameWriter
from dpcl_cli.stages.media.image_jobs import ImageJob, Writer
from dpcl_cli.stages.media.loaded_model import LoadedModel

BATCHES_AHEAD = 2


def segment_video(job: ImageJob, model: LoadedModel, writer: FrameWriter) -> dict[str, Any]:
    """Writes the job's `overlay`, and into its `output` folder, if it has one, each frame's masks."""
    folder, options, strips = job.outputs.get("output"), writer.options, list[np.ndarray]()
    confidences, areas = list[float](), Counter[str]()

    def write(frame: VideoFrame, prediction: Prediction) -> None:
        if not strips:  # the first frame. The legend has all classes, so that it stands still
            strips.append(writer.full_legend(frame.pixels.shape[1]))
            for earlier in filter(is_own_picture, folder.glob("*") if folder else ()):
                earlier.unlink()
        overlay.add(np.vstack([writer.tinted(frame.pixels, prediction), *strips]), frame.time)
        outputs = {role: folder / f"{frame.number:06d}{end}" for role, end in options.mask_endings.items() if folder}
        figures = writer.write(outputs, frame.pixels, prediction)
        confidences.append(figures["confidence"])
        areas.update(figures["areas"])

    def process(batch: Sequence[VideoFrame]) -> list[Writer]:
        predictions = model.predict(job, [frame.pixels for frame in batch])
        return [partial(write, *pair) for pair in zip(batch, predictions, strict=True)]

    with (
        read_video(job.input, model.bands) as video,
        write_video(job.outputs["overlay"], video, options.every) as overlay,
    ):
        process_video(video, options.every, process, partial(model.batch_size, job))

    count = len(confidences)
    if video.is_damaged:
        say(f"Warning: {job.input} is cut off or damaged. The overlay has the {count:,} frame(s) that could be read.")
    figures = {"frames": count, "damaged": video.is_damaged, "confidence": fmean(confidences), "areas": dict(areas)}
    return job.entry | figures


def process_video(
    video: Video,
    every: int,
    process: Callable[[Sequence[VideoFrame]], list[Writer]],
    batch_size: Callable[[tuple[int, ...]], int],
) -> None:
    """Decode the next frames and finish with the last ones while `process` works on these."""
    groups = batches(video.frames(every), lambda _: None, lambda frame: batch_size(frame.pixels.shape[:2]))
    with (
        closing(read_ahead(groups, BATCHES_AHEAD)) as supply,
        progress_bar(video.path.name, -(-video.stated_frames // every), "frame") as bar,
        in_background() as later,
    ):
        for batch in supply:
            later(process(batch))
            bar.update(len(batch))
