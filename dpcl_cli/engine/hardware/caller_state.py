"""A command owns its process. A call from someone else's program must leave the process as it found it."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from dpcl_cli.errors import Stopped

QUIETENED_LOGGERS = ("timm", "huggingface_hub")


@contextmanager
def keeping_caller_state() -> Iterator[None]:
    try:
        with ExitStack() as stack:
            _restore_generators_on_exit(stack)
            if int(os.environ.get("WORLD_SIZE", 1)) == 1:  # a process of a job stays with its own GPU
                stack.callback(_select_gpu, torch.cuda.current_device() if torch.cuda.is_initialized() else 0)
            for logger in map(logging.getLogger, QUIETENED_LOGGERS):
                stack.callback(logger.setLevel, logger.level)
            with without_caller_modes():
                yield
    except Stopped as stop:
        if stop.signal_number != signal.SIGINT:  # it was held back only to save, and is the program's to handle
            signal.raise_signal(stop.signal_number)
        raise


@contextmanager
def without_caller_modes() -> Iterator[None]:
    """Adaptation needs gradients, and the settings choose the precision, whatever `with` block the call is in."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # which also turns gradients on
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _restore_generators_on_exit(stack: ExitStack) -> None:
    """`torch.random.fork_rng` would start CUDA even for work on the CPU."""
    stack.callback(torch.set_rng_state, torch.get_rng_state())
    if torch.cuda.is_initialized():
        stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    if torch.backends.mps.is_available():
        stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
    stack.callback(torch.manual_seed, torch.initial_seed())  # called first, for devices that had not been started


def _select_gpu(index: int) -> None:
    if torch.cuda.is_initialized() and torch.cuda.current_device() != index:
        torch.cuda.set_device(index)
