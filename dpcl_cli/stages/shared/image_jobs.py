"""The input and output of the commands that take images: finding files, naming results, going on past failures."""

import errno
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.folders import find_images
from dpcl_cli.data.files.images import read_image
from dpcl_cli.data.files.pictures import is_own_picture
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import prefetch
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.run import Run


@dataclass(frozen=True)
class ImageJob:
    input: Path
    outputs: dict[str, Path]


Writer = Callable[[], dict[str, Any] | None]
"""Writes one image's results, and may return more to say about it."""


def plan_jobs(paths: Sequence[Path], out: Path, endings: dict[str, str]) -> list[ImageJob]:
    """One job per image. Results mirror the inputs' folders under `out`, and replace only earlier results."""
    if out.exists() and not out.is_dir():
        raise DpclError(f"--out {out} is a file. Name a folder.")
    files: dict[Path, Path] = {}
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [file for file in find_images(path) if not _is_earlier_result(file)]
            if not found:
                raise DpclError(f"There is no image in {path} or below it. Name image files, or a folder of them.")
        files.update({_absolute(file): file for file in found})
    if not any(file.exists() for file in files):
        raise DpclError(f"There is no file or folder {paths[0]}. Check the path.")

    base = os.path.commonpath([_absolute(path if path.is_dir() else path.parent) for path in paths if path.exists()])
    taken = {str(file.resolve()).casefold() for file in files}  # some file systems ignore case
    jobs = []
    for absolute, file in files.items():
        folder = out / absolute.parent.relative_to(base) if absolute.is_relative_to(base) else out
        for attempt in count():
            stem = (file.stem, file.name)[attempt] if attempt < 2 else f"{file.name}-{attempt}"
            outputs = {role: folder / f"{stem}{ending}" for role, ending in endings.items()}
            names = {str(output.resolve()).casefold() for output in outputs.values()}
            foreign = (os.path.lexists(output) and not is_own_picture(output) for output in outputs.values())
            if taken.isdisjoint(names) and not any(foreign):
                break
        taken |= names
        jobs.append(ImageJob(file, outputs))
    return jobs


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 - `resolve` would name results after the targets of links


def _is_earlier_result(file: Path) -> bool:
    return len(file.suffixes) > 1 and is_own_picture(file)


def process_jobs(
    name: str, jobs: list[ImageJob], depth: Depth, process: Callable[[ImageJob, np.ndarray], Writer]
) -> dict[str, Any]:
    """Decode the next image and write the last one's results while `process` works on this one."""

    def load(job: ImageJob) -> np.ndarray | DpclError:
        try:
            return read_image(job.input, depth)
        except DpclError as error:
            return error

    def fail(job: ImageJob, reason: str) -> None:
        say(f"Skipped: {reason}")
        failed.append({"input": str(job.input), "reason": reason})

    def write(job: ImageJob, writer: Writer) -> None:
        try:
            more = writer() or {}
        except OSError as error:
            if error.errno not in (errno.ENAMETOOLONG, errno.EILSEQ, None):  # the others would strike every image
                raise
            fail(job, f"Cannot write the results of {job.input}: {error.strerror or error}. Rename or crop it.")
        else:
            done.append({"input": str(job.input), **{role: str(path) for role, path in job.outputs.items()}, **more})

    done: list[dict[str, Any]] = []
    failed: list[dict[str, str]] = []
    writing: Future[None] | None = None
    with ThreadPoolExecutor(1) as writers, progress_bar(name, len(jobs), "image") as bar:
        for job, pixels in zip(jobs, prefetch(load, jobs, workers=1), strict=True):
            if isinstance(pixels, DpclError):
                fail(job, str(pixels))
            else:
                writer = process(job, pixels)
                if writing:
                    writing.result()
                writing = writers.submit(write, job, writer)
            bar.update()
        if writing:
            writing.result()
    return {"images": done, "failed": failed}


def eval_height_finder(run: Run) -> Callable[[Path], int | None]:
    """For a file inside a prepared dataset, that dataset's `eval_height`: so it is predicted as it is scored."""
    heights = {(run.path / summary["root"]).resolve(): summary["eval_height"] for summary in run.datasets().values()}

    def find(file: Path) -> int | None:
        folders = (folder.resolve() for folder in _absolute(file).parents)
        return next((heights[folder] for folder in folders if folder in heights), None)

    return find
