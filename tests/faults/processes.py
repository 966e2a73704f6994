"""Commands in processes of their own, for tests that kill or signal them."""

import multiprocessing
import os
import sys
import time
from pathlib import Path

# Children are forked from a server that has imported torch once, which saves seconds for each.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["dpcl_cli.stages.pipeline", "dpcl_cli.cli.main", "torch._dynamo", "sklearn.cluster", "pytest"]
)


def _command(arguments, log, before):
    from dpcl_cli.cli.main import main

    with Path(log).open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if before:
        before()
    sys.argv = ["dpcl", *arguments]
    main()


class Command:
    """`before` is a picklable function that runs first in the new process."""

    def __init__(self, dpcl, *arguments, before=None):
        self.log = dpcl.run.with_name(f"log-{time.monotonic_ns()}.txt")
        arguments = [*map(str, arguments), "--run", str(dpcl.run)]
        self.process = CONTEXT.Process(target=_command, args=(arguments, self.log, before), daemon=True)
        self.process.start()

    def send(self, number):
        os.kill(self.process.pid, number)

    def finish(self):
        """The exit status and all that was printed."""
        self.process.join(120)
        return self.process.exitcode, self.log.read_text()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def logged_steps(version_folder):
    log = version_folder / "metrics.jsonl"
    return log.read_text().count("\n") if log.exists() else 0
