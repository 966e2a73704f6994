"""Images in the source's style."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.engine.hardware.compute import to_pixels
from dpcl_cli.errors import DpclError
from dpcl_cli.runs.versions import finished_versions
from dpcl_cli.stages.choosing.projector_version import ensure_projector, named_projector
from dpcl_cli.stages.choosing.segmenter_version import choose_styles
from dpcl_cli.stages.shared.image_jobs import ImageJob, Writer, plan_jobs, process_jobs
from dpcl_cli.stages.shared.load_versions import load_projection
from dpcl_cli.stages.shared.plan import Plan, depth_of

COMPARISON_WIDTH = 1024


def project(plan: Plan, paths: Sequence[Path], out: Path, ssdp: str | None, styles: str | None) -> dict[str, Any]:
    jobs = plan_jobs(paths, out, {"output": ".projected.png", "comparison": ".comparison.jpg"})
    newest = next(reversed(finished_versions(plan.run, "ssdp")), None)
    projector = named_projector(plan, ssdp) if ssdp else newest or ensure_projector(plan)
    if projector is None:
        raise DpclError("This run's recipe uses no projector. Train one with `dpcl train-ssdp`.")
    centres = choose_styles(plan, projector, styles)
    projection = load_projection(projector, centres, plan.world.compute, plan.settings.predict)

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

    return {"ssdp": projector.name, **process_jobs("project", jobs, depth_of(projector), process)}
