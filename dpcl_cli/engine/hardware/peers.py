"""Connecting a job's processes, and noticing when one of them is gone."""

import os
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta
from functools import cache, partial
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

from dpcl_cli.engine.hardware.launch import farewells
from dpcl_cli.errors import KEPT, LoneError, first_line

ARRIVAL = timedelta(minutes=5)
PATIENCE = timedelta(hours=1)
FOR_EVER = timedelta(days=24)  # the most milliseconds that gloo's integers hold
LINGER_SECONDS = 15


@cache
def connect(backend: str) -> Any:
    """Join the job that the environment describes. Returns its gloo group, for control messages."""
    place = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
    try:
        store, rank, size = next(rendezvous("env://", timeout=ARRIVAL))
    except (RuntimeError, ValueError) as error:
        raise LoneError(
            f"The job's processes did not all meet at {place} ({first_line(error)}). Start every one of them, and set "
            "MASTER_ADDR and MASTER_PORT to a free port that all can reach. For separate jobs, set WORLD_SIZE=1."
        ) from None
    try:
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=PATIENCE)
        control, lifeline = (dist.new_group(backend="gloo", timeout=limit) for limit in (PATIENCE, FOR_EVER))
    except RuntimeError as error:
        raise LoneError(
            f"The processes cannot connect through gloo, which a job on GPUs needs too ({first_line(error)}). Set "
            "GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME to the interface that links the machines, as `ip addr` names it."
        ) from None
    for peer in [0] if rank else range(1, size):
        threading.Thread(target=_watch, args=(peer, lifeline), daemon=True).start()
        farewells.append(partial(_take_leave, peer, lifeline))
    return control


def _take_leave(peer: int, lifeline: Any) -> None:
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
    print(f"Error: Another process of this job has ended. {KEPT}", file=sys.stderr, flush=True)
    os._exit(1)
