"""The sole right to write a part of a run. It ends with its holder, even on a file system without `flock`."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.system import ask_to_stop

LEASE_SECONDS = 30
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@dataclass(frozen=True)
class Lock:
    file: Path
    subject: Path

    @property
    def lease_file(self) -> Path:
        return self.file.with_suffix(".lease")

    @contextmanager
    def held(self, wait_seconds: float = 0) -> Iterator[None]:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock = self._flock(wait_seconds) or self._lease(wait_seconds)
        except Timeout as timeout:
            raise DpclError(
                f"Another command is writing {self.subject}, and holds {timeout.lock_file}. "
                "Wait for it to end, or stop it and run this again."
            ) from None
        try:
            yield
        finally:
            lock.release()

    @property
    def is_held(self) -> bool:
        try:
            if self.lease_file.exists():
                return time.time() - self.lease_file.stat().st_mtime < LEASE_SECONDS
            if self.file.exists() and (lock := self._flock(0)):
                lock.release()
        except Timeout:
            return True
        except OSError:  # a read-only run has no writer
            pass
        return False

    def _flock(self, wait_seconds: float) -> BaseFileLock | None:
        """None if the file system has none. filelock's own fallback could not tell a dead holder on another node."""
        lock = FileLock(self.file, fallback_to_soft=False)
        try:
            lock.acquire(timeout=wait_seconds)
        except OSError as error:
            if error.errno in NO_FLOCK:
                return None
            raise
        return lock

    def _lease(self, wait_seconds: float) -> BaseFileLock:
        """A file that its holder keeps touching. One that loses it, as after a long suspension, stops."""
        lease = SoftFileLease(self.lease_file, lease_duration=LEASE_SECONDS, on_compromise=lambda _: ask_to_stop())
        try:
            lease.acquire(timeout=wait_seconds)
        except Timeout:
            say(f"{self.lease_file} is locked. Waiting {LEASE_SECONDS} seconds to see if its owner is still running.")
            lease.acquire(timeout=1.2 * LEASE_SECONDS, poll_interval=LEASE_SECONDS / 30)
        return lease
