"""Images in the source's style."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.errors import DpclError
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.projector_version import named_or_newest_projector
from dpcl_cli.stages.cluster_styles import choose_styles
from dpcl_cli.stages.media.image_jobs import ImageJob, Writer, list_jobs, process_jobs
from dpcl_cli.stages.train_ssdp import ensure_projector
from dpcl_cli.stages.versions.loading import bands_of, depth_of, load_projection

COMPARISON_WIDTH = 1024


def project(context: Context, paths: Sequence[Path], out: Path, ssdp: str | None, styles: str | None) -> dict[str, Any]:
    jobs = list_jobs(paths, out, {"output": ".projected.png", "comparison": ".comparison.jpg"})
    projector = named_or_newest_projector(context, ssdp) or ensure_projector(context)
    if projector is None:
        raise DpclError("This run's recipe uses no projector. Train one with `dpcl train-ssdp`.")
    centres = choose_styles(context, projector, styles)
    projection = load_projection(projector, centres, context.world.compute, context.settings.predict)

    def process(jobs: Sequence[ImageJob], images: Sequence[np.ndarray]) -> list[Writer]:
        (job,), (pixels,) = jobs, images
        projected = to_pixels(projection(pixels))[0]

        def write() -> None:
            write_picture(job.outputs["output"], projected)
            width = int(np.clip(pixels.shape[1], 256, COMPARISON_WIDTH))
            write_picture(
                job.outputs["comparison"], contact_sheet([[pixels, projected]], ["input", "projection"], width)
            )

        return [write]

    bands = context.settings.predict.bands or bands_of(projector)
    return {"ssdp": projector.name, **process_jobs("project", jobs, depth_of(projector), bands, process)}
