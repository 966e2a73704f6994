"""What the losses need of the device: float32 arithmetic, and checks that do not wait for CUDA."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from dpcl_cli.errors import DpclError


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


def require_all(conditions: Tensor, message: str) -> None:
    """CUDA checks by itself and fails a later call, as it does for a bad label in torch's cross-entropy."""
    if conditions.device.type in ("cuda", "meta"):
        torch._assert_async(conditions.all(), message)
    elif not conditions.all():
        raise DpclError(message)
