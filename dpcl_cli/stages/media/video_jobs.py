"""One video through a model. Decoding, the network and encoding each have a thread, with a few frames between them."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.config import Tta
from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.pictures import blend, is_own_picture, legend
from dpcl_cli.data.files.videos import VideoFrame, read_video, write_video
from dpcl_cli.engine.inference.ensemble import Ensemble
from dpcl_cli.parallel import batches, in_background, read_ahead
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.stages.media.image_jobs import ImageJob

BATCHES_AHEAD = 2


def segment_video(
    job: ImageJob,
    ensemble: Ensemble,
    tta: Tta,
    palette: Palette,
    every: int,
    write_classes: Callable[[Path, np.ndarray], None],
) -> dict[str, Any]:
    """Writes the job's `overlay`, and into its `output` folder, if it has one, each frame's classes."""
    folder, strips = job.outputs.get("output"), list[np.ndarray]()

    def write(frame: VideoFrame, classes: np.ndarray) -> None:
        if not strips:  # the first frame. The legend has all classes, so that it stands still
            strips.append(legend(palette, range(len(palette.names)), classes.shape[1]))
            for earlier in filter(is_own_picture, folder.glob("*") if folder else ()):
                earlier.unlink()
        overlay.add(np.vstack([blend(frame.pixels, classes, palette), *strips]), frame.time)
        if folder:
            write_classes(folder / f"{frame.number:06d}.labels.png", classes)

    def batch_size(frame: VideoFrame) -> int:
        return ensemble.batch_size(frame.pixels.shape[:2], [tta])

    count = 0
    with (
        read_video(job.input) as video,
        write_video(job.outputs["overlay"], video, every) as overlay,
        closing(read_ahead(batches(video.frames(every), lambda _: None, batch_size), BATCHES_AHEAD)) as supply,
        progress_bar(job.input.name, -(-video.stated_frames // every), "frame") as bar,
        in_background() as later,
    ):
        for batch in supply:
            maps = ensemble.segment([frame.pixels for frame in batch], tta)
            later([partial(write, *pair) for pair in zip(batch, maps, strict=True)])
            count += len(batch)
            bar.update(len(batch))

    result = {"input": str(job.input), **{role: str(path) for role, path in job.outputs.items()}, "frames": count}
    if video.is_damaged:
        say(f"Warning: {job.input} is cut off or damaged. The overlay has the {count:,} frame(s) that could be read.")
    return result | {"damaged": video.is_damaged}
