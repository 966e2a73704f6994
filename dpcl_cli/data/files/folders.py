"""Listing folders, the same way on every system."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from dpcl_cli.errors import DpclError

_COMMON_SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".ppm", ".pgm")
HEIF_SUFFIXES = (".avif", ".heic", ".heif")  # Pillow may not read these, but they must not go unmentioned
IMAGE_SUFFIXES = (*_COMMON_SUFFIXES, *HEIF_SUFFIXES)
VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".m2ts", ".wmv", ".flv", ".3gp", ".ogv"),
    *(".h264", ".h265", ".hevc", ".mjpeg", ".y4m", ".mxf"),
)
_LITTER = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "Thumbs.db", "desktop.ini")


def plain_name(name: str) -> str:
    """Archives from macOS spell accents as two characters."""
    return unicodedata.normalize("NFC", name)


def is_junk(name: str) -> bool:
    """Whether a file or folder is hidden, or the litter of an archiver, a file server or Windows."""
    return name.startswith(".") or name in _LITTER


def find_images(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> list[Path]:
    """Every image file in and below `folder`, sorted."""
    return [folder / name for name in file_names(folder, suffixes)]


def file_names(
    folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES, ancestors: tuple[Path, ...] = ()
) -> Iterator[str]:
    """In and below `folder`, sorted. Relative paths with forward slashes take a fraction of the memory of Paths."""
    # A link to a folder that holds one of those being walked would loop, or pull in its siblings.
    real = folder.resolve()
    if any(ancestor.is_relative_to(real) for ancestor in ancestors):
        return
    for name, is_folder in list_folder(folder):
        if is_folder:
            yield from (f"{name}/{inner}" for inner in file_names(folder / name, suffixes, (*ancestors, real)))
        elif name.lower().endswith(suffixes):
            yield name


def list_folder(folder: Path) -> list[tuple[str, bool]]:
    """The sorted names in a folder, junk aside, each with whether it is a folder."""
    try:
        with os.scandir(folder) as entries:
            return sorted((entry.name, _is_folder(entry)) for entry in entries if not is_junk(entry.name))
    except OSError as error:
        raise DpclError(f"Cannot list {folder}: {error.strerror}. Check the path and its permissions.") from None


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link to itself
        return False
