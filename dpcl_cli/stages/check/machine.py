"""Checks of the machine: its device, its processes' connections, and the run's disk."""

import shutil
import socket
import time
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from dpcl_cli.cores import own_cores
from dpcl_cli.engine.hardware.gpus import driver_version, why_unusable
from dpcl_cli.engine.hardware.mps_trial import why_mps_disagrees
from dpcl_cli.engine.hardware.peers import deadline
from dpcl_cli.engine.weights.networks import build_projector
from dpcl_cli.errors import NCCL_CURE, DpclError
from dpcl_cli.runs.files import write_text
from dpcl_cli.settings.context import Context

EXCHANGED_VALUES = 2**22
# Three checkpoints while one is written, each of weights and two moments; then the weights, and as much to spare.
COPIES_ON_DISK = 11
PICTURES_AND_LOGS = 10**8


def software() -> dict[str, Any]:
    return {"torch": torch.__version__, "cuda": torch.version.cuda, "driver": driver_version(), "cores": own_cores()}


def describe_device(context: Context) -> str:
    compute = context.world.compute
    if context.settings.runtime.device.strip().lower() != "cpu" and compute.device.type != "cuda":
        cause = why_mps_disagrees() if torch.backends.mps.is_available() else why_unusable()
        if cause:
            raise DpclError(f"The GPU cannot be used. {cause} To check the CPU, add --device cpu.")
    if compute.device.type == "mps":
        return f"{compute}: Apple's GPU, which may use {torch.mps.recommended_max_memory() / 1e9:.1f} GB."
    if compute.device.type != "cuda":
        return f"{compute}, with {torch.get_num_threads()} threads."
    gpu = torch.cuda.get_device_properties(compute.device)
    free, total = (size / 1e9 for size in torch.cuda.mem_get_info(compute.device))
    cudnn = torch.backends.cudnn.version()
    return f"{compute}: {gpu.name}, sm_{gpu.major}{gpu.minor}, {free:.1f} of {total:.1f} GB free, cuDNN {cudnn}."


def check_processes(context: Context) -> str:
    world = context.world
    hosts, values = world.gather(socket.gethostname), torch.ones(EXCHANGED_VALUES, device=world.compute.device)
    with deadline(f"The first all-reduce between the processes hangs. {NCCL_CURE}"):
        float(world.sum(values[:1]))  # which sets up the connections
    began = time.perf_counter()
    total = world.sum(values)
    if not all(world.gather(lambda: bool((total == world.size).all()))):
        raise DpclError(f"An all-reduce between the processes gave a wrong result. {NCCL_CURE}")
    rate = values.nbytes / (time.perf_counter() - began) / 1e9
    return f"{world.size} processes on {len(set(hosts))} machine(s) exchange gradients at {rate:.2f} GB/s."


def check_locks(context: Context) -> str:
    """Every process must see the first one's lock and files."""
    world, lock = context.world, context.run.lock_of("check")
    token = lock.file.with_suffix(".token")
    with ExitStack() as held:

        def take() -> None:
            held.enter_context(lock.held(60))
            write_text(token, "")
            held.callback(token.unlink)

        world.on_main(take)
        if not all(world.gather(token.exists)):
            raise DpclError(f"Not every process sees {context.run.path}. Put the run on a shared file system.")
        if not all(world.gather(lambda: lock.is_held)):
            raise DpclError(
                f"A lock on {lock.file} does not block other processes. Put the run on a file system with shared locks."
            )
        is_leased = world.on_main(lock.lease_file.exists)
    means = " (using lease files, because flock is not available)" if is_leased else ""
    return f"The run is writable, and its locks work{means}."


def check_space(context: Context, segmenter: nn.Module) -> str:
    networks = (segmenter, build_projector(context.settings.ssdp))
    largest = max(sum(each.nbytes for each in network.parameters()) for network in networks)
    needed = COPIES_ON_DISK * largest + PICTURES_AND_LOGS
    folder = next(
        folder for folder in (context.run.path.absolute(), *context.run.path.absolute().parents) if folder.exists()
    )
    free = context.world.on_main(lambda: shutil.disk_usage(folder).free)
    if free < needed:
        cause = f"{folder} has {free / 1e9:.1f} GB free, and training needs {needed / 1e9:.1f}."
        raise DpclError(f"{cause} Free some space, or choose another --run.")
    return f"{free / 1e9:,.1f} GB free, of which training needs {needed / 1e9:.1f}."
