"""Connecting a job's processes, and noticing when one of them is gone."""

import atexit
import json
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache, partial
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

from dpcl_cli.engine.hardware.launch import is_command, is_connected, on_success
from dpcl_cli.errors import NOTHING_LOST, STOP_SIGNALS, DpclError, LoneError, first_line

ARRIVAL = timedelta(minutes=5)
PATIENCE = timedelta(hours=1)
FOR_EVER = timedelta(days=24)  # the most milliseconds that gloo's integers hold
CONNECTING_SECONDS, LINGER_SECONDS = 45, 15
GLOO_CURE = "Set GLOO_SOCKET_IFNAME to the interface that links the machines, as `ip addr` names it."


@cache
def connect(device_type: str, fault: str | None) -> Any:
    """Join the job that the environment describes. Returns its gloo group, for control messages.

    `fault` is why this process has no device, or no GPU. It is told to the others, who would else wait for it.
    """
    backend = "nccl" if device_type == "cuda" and dist.is_nccl_available() else "gloo"  # Windows has no NCCL
    if not is_command.is_set():
        if not dist.is_initialized():
            dist.init_process_group(backend, timeout=PATIENCE)
            atexit.register(dist.destroy_process_group)
        return dist.new_group(backend="gloo", timeout=PATIENCE)
    place = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
    with _killable(), _printing_to_stderr():
        try:
            store, rank, size = next(rendezvous("env://", timeout=ARRIVAL))
            devices = _exchange(store, rank, size, [socket.gethostname(), device_type, fault])
        except (RuntimeError, ValueError) as error:
            raise LoneError(
                f"The job's processes did not all meet at {place} ({first_line(error)}). Start every one of them, and "
                "set MASTER_ADDR and MASTER_PORT to a free port that all can reach. To run alone, set WORLD_SIZE=1."
            ) from None
        _require_alike(devices)
        try:
            with deadline(f"The processes cannot connect through gloo, which a job on GPUs needs too. {GLOO_CURE}"):
                dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=PATIENCE)
                control, lifeline = (dist.new_group(backend="gloo", timeout=limit) for limit in (PATIENCE, FOR_EVER))
        except RuntimeError as error:
            cause = f"The processes cannot connect through gloo, which a job on GPUs needs too ({first_line(error)})."
            raise LoneError(f"{cause} {GLOO_CURE}") from None
    for peer in [0] if rank else range(1, size):
        threading.Thread(target=_watch, args=(peer, lifeline), daemon=True).start()
        on_success.append(partial(_report_success, peer, lifeline))
    is_connected.set()
    return control


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """In torch 2.9, gloo reports each connection on stdout, which would corrupt the output of --json."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


@contextmanager
def deadline(message: str) -> Iterator[None]:
    """Ends the process if what is within hangs."""
    timer = threading.Timer(CONNECTING_SECONDS, _abort, (message, 2))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def _killable() -> Iterator[None]:
    """Python's handlers cannot run while torch waits, and there is nothing to save yet."""
    previous = {number: signal.signal(number, signal.SIG_DFL) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _exchange(store: Any, rank: int, size: int, own: list[Any]) -> list[Any]:
    store.set(f"dpcl/{rank}", json.dumps(own))
    everyones = [json.loads(store.get(f"dpcl/{other}")) for other in range(size)]
    store.set(f"dpcl/{rank}/read", "")
    if rank == 0:  # it holds the store, so it must not leave before all have read
        store.wait([f"dpcl/{other}/read" for other in range(size)])
    return everyones


def _require_alike(devices: list[Any]) -> None:
    kinds = {kind for _, kind, _ in devices}
    for host, kind, fault in devices:
        if not kind:
            raise DpclError(f"On {host}: {fault}")
        if kind == "cpu" and "cuda" in kinds:
            raise DpclError(
                f"{host} has no usable GPU, but the other machines do. {fault or 'Leave it out of the job.'}"
            )


def _report_success(peer: int, lifeline: Any) -> None:
    """Or the peer would take this exit for a crash."""
    dist.send(torch.zeros(1), peer, lifeline)


def _watch(peer: int, lifeline: Any) -> None:
    """NCCL does not notice a dead peer, and no signal reaches a thread that waits in it."""
    began = time.monotonic()
    with suppress(RuntimeError):
        dist.recv(torch.zeros(1), peer, lifeline)
        return
    if time.monotonic() - began >= FOR_EVER.total_seconds():
        return
    time.sleep(LINGER_SECONDS)  # this process may be on its way out with a better message
    _abort(f"Another process of this job has ended. {NOTHING_LOST}", 1)


def _abort(message: str, status: int) -> None:
    print(f"Error: {message}", file=sys.stderr, flush=True)
    os._exit(status)
