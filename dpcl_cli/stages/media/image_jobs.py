"""The input and output of the commands that take images: finding files, naming results, going on past failures."""

import errno
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from dpcl_cli.data.annotations.draft_record import DraftRecord
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES, VIDEO_SUFFIXES, find_images, is_junk
from dpcl_cli.data.files.images import read_image
from dpcl_cli.data.files.pictures import is_own_picture
from dpcl_cli.data.files.scenes import read_header
from dpcl_cli.data.files.videos import is_own_video
from dpcl_cli.errors import DpclError
from dpcl_cli.parallel import batches, in_background, prefetch
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.run import Run


@dataclass(frozen=True)
class ImageJob:
    input: Path
    outputs: dict[str, Path]
    origin: dict[str, Any] = field(default_factory=dict)
    """For an image that was taken from a video, the `video` and the `frame`."""

    @property
    def entry(self) -> dict[str, Any]:
        """As the JSON lists it."""
        return {"input": str(self.input), **self.origin, **{role: str(path) for role, path in self.outputs.items()}}


Writer = Callable[[], dict[str, Any] | None]
"""Writes one image's results, and may return more to say about it."""


class ResultNames:
    """Hands out names that are not `taken`, and that no file has but an earlier result."""

    def __init__(self, taken: Iterable[Path]) -> None:
        self._taken = self._keys(taken)

    def claim(self, folder: Path, file: Path, endings: dict[str, str]) -> dict[str, Path]:
        stems = chain([file.stem, file.name], (f"{file.name}-{number}" for number in count(2)))
        choices = ({role: folder / f"{stem}{ending}" for role, ending in endings.items()} for stem in stems)
        outputs = next(choice for choice in choices if self._are_free(choice.values()))
        self._taken |= self._keys(outputs.values())
        return outputs

    def _are_free(self, paths: Collection[Path]) -> bool:
        foreign = (os.path.lexists(path) and not _is_own(path) for path in paths)
        return self._taken.isdisjoint(self._keys(paths)) and not any(foreign)

    @staticmethod
    def _keys(paths: Iterable[Path]) -> set[str]:
        return {str(path.resolve()).casefold() for path in paths}  # some file systems ignore case


def is_video(file: Path) -> bool:
    return file.suffix.lower() in (*VIDEO_SUFFIXES, ".ts", ".mts")  # in a folder, these two are more often TypeScript


def list_jobs(
    paths: Sequence[Path],
    out: Path,
    endings: dict[str, str],
    video_endings: dict[str, str] | None = None,
    geotiff_endings: dict[str, str] | None = None,
) -> list[ImageJob]:
    """One job per file. Results mirror the inputs' folders under `out`, and replace only earlier results."""
    if out.exists() and not out.is_dir():
        raise DpclError(f"--out {out} is a file. Name a folder.")
    if DraftRecord.read(out):
        raise DpclError(
            f"{out} holds drafts, and other results there would be mistaken for images to label. Choose another --out."
        )
    files: dict[Path, Path] = {}
    for path in paths:
        found = _files_in(path, bool(video_endings)) if path.is_dir() else [path]
        files.update({_absolute(file): file for file in found})
    if not any(file.exists() for file in files):
        raise DpclError(f"There is no file or folder {paths[0]}. Check the path.")

    folders = [_absolute(path if path.is_dir() else path.parent) for path in paths if path.exists()]
    base = os.path.commonpath([folder for folder in folders if folder.drive == folders[0].drive])
    names = ResultNames(files)
    jobs = []
    for absolute, file in files.items():
        folder = out / absolute.parent.relative_to(base) if absolute.is_relative_to(base) else out
        own_endings = video_endings if video_endings and is_video(file) else endings
        if geotiff_endings and not is_video(file) and (header := read_header(file)) and header.georeference:
            own_endings = endings | geotiff_endings
        jobs.append(ImageJob(file, names.claim(folder, file, own_endings)))
    return jobs


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 - `resolve` would name results after the targets of links


def _files_in(folder: Path, with_videos: bool) -> list[Path]:
    files = find_images(folder, (*IMAGE_SUFFIXES, *VIDEO_SUFFIXES))
    found = [file for file in files if not (len(file.suffixes) > 1 and _is_own(file))]
    if not with_videos and (videos := sum(map(is_video, found))):
        say(f"Skipping {videos} video(s) in {folder}: only `dpcl predict` takes them.")
        found = [file for file in found if not is_video(file)]
    if not found:
        kind = "image or video" if with_videos else "image"
        raise DpclError(f"There is no {kind} in {folder} or below it. Name {kind} files, or a folder of them.")
    return found


def _is_own(path: Path) -> bool:
    if path.is_dir():
        return path.suffix == ".frames" and all(is_junk(file.name) or is_own_picture(file) for file in path.iterdir())
    return is_own_video(path) if is_video(path) else is_own_picture(path)


def process_jobs(
    name: str,
    jobs: list[ImageJob],
    depth: Depth,
    bands: Bands,
    process: Callable[[Sequence[ImageJob], Sequence[np.ndarray]], list[Writer]],
    batch_size: Callable[[ImageJob, tuple[int, ...]], int] = lambda *_: 1,
) -> dict[str, Any]:
    """Decode the next images and write the last ones' results while `process` works on these.

    It gets neighbours of one folder and one size, as many as `batch_size` allows.
    """

    def load(job: ImageJob) -> np.ndarray | DpclError:
        if is_video(job.input):
            return DpclError(f"{job.input} is a video, and only `dpcl predict` takes those.")
        try:
            return read_image(job.input, depth, bands)
        except DpclError as error:
            return error

    def readable() -> Iterator[tuple[ImageJob, np.ndarray]]:
        for job, pixels in zip(jobs, prefetch(load, jobs, workers=1), strict=True):
            if isinstance(pixels, DpclError):
                failed.append(skipped(job, str(pixels)))
                bar.update()
            else:
                yield job, pixels

    def write(job: ImageJob, writer: Writer) -> None:
        try:
            more = writer() or {}
        except OSError as error:
            failed.append(unwritten(job, error))
        else:
            done.append(job.entry | more)

    done: list[dict[str, Any]] = []
    failed: list[dict[str, str]] = []
    with progress_bar(name, len(jobs), "image") as bar, in_background() as later:
        for batch in batches(
            readable(),
            lambda pair: (pair[0].input.parent, pair[1].shape),
            lambda pair: batch_size(pair[0], pair[1].shape[:2]),
        ):
            own, images = zip(*batch, strict=True)
            later([partial(write, *pair) for pair in zip(own, process(own, images), strict=True)])
            bar.update(len(batch))
    return {"images": done, "failed": failed}


def skipped(job: ImageJob, reason: str) -> dict[str, str]:
    say(f"Skipped: {reason}")
    return {"input": str(job.input), "reason": reason}


def unwritten(job: ImageJob, error: OSError) -> dict[str, str]:
    if error.errno not in (errno.ENAMETOOLONG, errno.EILSEQ, None):  # the others would strike every file
        raise error
    return skipped(job, f"Cannot write the results of {job.input}: {error.strerror or error}. Rename or crop it.")


def eval_height_finder(run: Run) -> Callable[[Path], int | None]:
    """For a file inside a prepared dataset, that dataset's `eval_height`: so it is predicted as it is scored."""
    heights = {(run.path / summary["root"]).resolve(): summary["eval_height"] for summary in run.datasets().values()}

    def find(file: Path) -> int | None:
        folders = (folder.resolve() for folder in _absolute(file).parents)
        return next((heights[folder] for folder in folders if folder in heights), None)

    return find
