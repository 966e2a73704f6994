"""Starting and ending a job's processes. `--devices N` gives them the environment that torchrun would."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dpcl_cli.errors import STOP_SIGNALS
from dpcl_cli.system import ask_to_stop, is_windows, wait_for_parent

GRACE_SECONDS = 30

is_command = threading.Event()
"""Set if this process is the executable's. A program that uses the Python interface ends as it likes."""
is_connected = threading.Event()
"""Set once this process has met the others of its job."""
on_success: list[Callable[[], None]] = []
"""Called before a process of a job exits with status 0."""


def launch(count: int, arguments: list[str]) -> int:
    """Run the processes, pass signals on to them, and return the first failure's exit status."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "DPCL_LAUNCHER": str(os.getpid()),
    }
    if is_windows():
        shared.setdefault("USE_LIBUV", "0")  # which torch asks for, though its builds may lack it
    command = [sys.executable, "-m", "dpcl_cli", *arguments]
    processes = [
        subprocess.Popen(command, env={**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}) for rank in range(count)
    ]

    received: list[int] = []

    def pass_on(number: int, _: object) -> None:
        received.append(number)
        for process in processes:
            if received.count(signal.SIGINT) > 1:
                process.kill()
            elif not is_windows():  # whose console tells all of its processes, and which can send only a kill
                process.send_signal(number)

    for number in STOP_SIGNALS:
        signal.signal(number, pass_on)

    failure, deadline = 0, float("inf")
    while True:
        statuses = [process.poll() for process in processes]
        if not failure and (failure := next(filter(None, statuses), 0)):
            deadline = time.monotonic() + GRACE_SECONDS
        if None not in statuses:
            return 128 + received[0] if failure and received else 128 - failure if failure < 0 else failure
        if time.monotonic() > deadline:  # the others may be stuck waiting for the one that failed
            for process in processes:
                process.kill()
        time.sleep(0.05)


def stop_with_launcher() -> None:
    """In a launched process: save and exit if the launcher is killed, and not train on with the lock held."""
    launcher = int(os.environ.get("DPCL_LAUNCHER", 0))

    def watch() -> None:
        wait_for_parent(launcher)
        ask_to_stop()

    if launcher:
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def leaving_at_once() -> Iterator[None]:
    """A process of a job ends without tidying up: taking NCCL down waits for peers that may never come."""
    is_command.set()
    try:
        yield
    except BaseException as ending:
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            raise
        if not isinstance(ending, SystemExit):
            traceback.print_exc()
        status = ending.code if isinstance(ending, SystemExit) else 1
        for finish in (sys.stdout.flush, sys.stderr.flush, *(() if status else on_success)):
            with suppress(OSError, RuntimeError):
                finish()
        os._exit(status if isinstance(status, int) else int(bool(status)))
