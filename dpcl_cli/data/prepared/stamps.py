"""What a file was when it was read, so that a later change is noticed."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from dpcl_cli.data.files.images import UnusableFile, read_file


class Stamp(NamedTuple):
    """A file as it was when it was read."""

    path: str  # relative to the root
    size: int
    mtime_ns: int
    sha256: str

    def is_untouched(self, root: Path) -> bool:
        try:
            status = (root / self.path).stat()
        except OSError:
            return False
        return (status.st_size, status.st_mtime_ns) == (self.size, self.mtime_ns)


def current_stamp(root: Path, name: str) -> Stamp:
    """With an empty hash if the file cannot be read."""
    try:
        return read_stamped(root, name)[1]
    except UnusableFile:
        return Stamp(name, -1, 0, "")


def read_stamped(root: Path, name: str) -> tuple[bytes, Stamp]:
    path = root / name
    try:
        mtime_ns = path.stat().st_mtime_ns  # taken first, so that a change during the read shows later
    except OSError as error:
        raise UnusableFile(path, str(error.strerror).lower()) from None
    content = read_file(path)
    return content, Stamp(name, len(content), mtime_ns, hashlib.sha256(content).hexdigest())
