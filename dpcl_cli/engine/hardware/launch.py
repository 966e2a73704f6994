"""`--devices N`: this command once per device, with the environment that torchrun would give it."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time

from dpcl_cli.parallel import available_cores

GRACE_SECONDS = 30


def launch(count: int, arguments: list[str]) -> int:
    """Run the processes, pass signals on to them, and return the first failure's exit status."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "OMP_NUM_THREADS": str(max(available_cores() // count, 1)),
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "DPCL_LAUNCHER": str(os.getpid()),
    }
    command = [sys.executable, "-m", "dpcl_cli", *arguments]
    processes = [
        subprocess.Popen(command, env={**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}) for rank in range(count)
    ]

    def pass_on(number: int, _: object) -> None:
        for process in processes:
            process.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, pass_on)

    failure, deadline = 0, float("inf")
    while True:
        statuses = [process.poll() for process in processes]
        if not failure and (failure := next(filter(None, statuses), 0)):
            deadline = time.monotonic() + GRACE_SECONDS
        if None not in statuses:
            return 128 - failure if failure < 0 else failure
        if time.monotonic() > deadline:  # the others may be stuck waiting for the one that failed
            for process in processes:
                process.kill()
        time.sleep(0.05)


def stop_with_launcher() -> None:
    """In a launched process: save and exit if the launcher is killed, and not train on with the lock held."""
    launcher = int(os.environ.get("DPCL_LAUNCHER", 0))

    def watch() -> None:
        while os.getppid() == launcher:
            time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGTERM)

    if launcher:
        threading.Thread(target=watch, daemon=True).start()
