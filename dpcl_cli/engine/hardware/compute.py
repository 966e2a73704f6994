"""The device and the precision, and moving images to and from them."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from dpcl_cli.config import Runtime
from dpcl_cli.cores import own_cores
from dpcl_cli.engine.hardware.cpu_faults import SoundCpuKernels
from dpcl_cli.engine.hardware.cpu_kernels import FastCpuKernels
from dpcl_cli.engine.hardware.gpus import is_cuda_usable, why_unsupported, why_unusable
from dpcl_cli.engine.hardware.mps_faults import SoundMpsKernels
from dpcl_cli.engine.hardware.mps_trial import why_mps_disagrees
from dpcl_cli.engine.hardware.slurm import binds_gpus
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say_once

Module = TypeVar("Module", bound=nn.Module)
DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


@dataclass(frozen=True)
class Compute:
    device: torch.device
    dtype: torch.dtype = torch.float32
    """Of convolutions and matrix products inside the networks. Statistics and losses are always float32."""
    workers: int = 0
    cpu_kernels: bool = True

    @classmethod
    def choose(cls, settings: Runtime, local_rank: int = 0, local_size: int = 1) -> "Compute":
        device = _choose_device(settings.device, local_rank, local_size)
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dtype = _fastest_dtype(device) if settings.precision == "auto" else DTYPES[settings.precision]
        # On a CPU the network itself wants the cores.
        workers = min(max(own_cores() - 1, 1), 8) if device.type != "cpu" else 1
        return cls(device, dtype, workers if settings.workers is None else settings.workers, settings.cpu_kernels)

    def __str__(self) -> str:
        return f"{self.device}, {str(self.dtype).removeprefix('torch.')}"

    @property
    def precision(self) -> str:
        return next(name for name, dtype in DTYPES.items() if dtype == self.dtype)

    @property
    def leaner_precision(self) -> str | None:
        """One that needs less memory, and that the hardware supports."""
        fastest = replace(self, dtype=_fastest_dtype(self.device))
        return fastest.precision if fastest.dtype.itemsize < self.dtype.itemsize else None

    @property
    def free_gpu_bytes(self) -> int:
        """0 but on CUDA: Apple's GPU has no memory of its own to fill."""
        return torch.cuda.mem_get_info(self.device)[0] if self.device.type == "cuda" else 0

    @property
    def batch_pixels(self) -> int:
        """Frames are predicted together up to this area. A CPU is busy with one."""
        return {"cuda": 2**22, "mps": 2**20}.get(self.device.type, 0)

    @contextmanager
    def autocast(self) -> Iterator[None]:
        """The context for a network's forward pass."""
        kind = "cpu" if self.device.type == "meta" else self.device.type
        is_mixed = self.dtype != torch.float32
        with torch.autocast(kind, self.dtype if is_mixed else None, enabled=is_mixed), self._kernels():
            yield

    def _kernels(self) -> AbstractContextManager[Any]:
        if self.device.type == "cpu" and not torch.compiler.is_exporting():
            return FastCpuKernels() if self.cpu_kernels else SoundCpuKernels()
        return SoundMpsKernels() if self.device.type == "mps" else nullcontext()

    def place(self, module: Module) -> Module:
        layout = torch.contiguous_format if self.device.type == "mps" else torch.channels_last
        return module.to(self.device, memory_format=layout)  # type: ignore[call-overload]

    def place_frozen(self, module: Module) -> Module:
        """For inference: no gradients, and convolution weights cast once and not at every call."""
        for layer in module.modules():
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                layer.to(self.dtype)
        return self.place(module.eval().requires_grad_(False))

    def upload(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        if self.device.type == "cuda":
            return tensor.pin_memory().to(self.device, non_blocking=True)
        return tensor.to(self.device)  # Apple's GPU would go on reading the array after it is freed


def to_signed(pixels: Tensor) -> Tensor:
    """B×H×W×3 bytes as B×3×H×W floats in [-1, 1], which are then channels-last without a copy."""
    return (pixels.float() / 127.5 - 1).permute(0, 3, 1, 2)


def to_pixels(images: Tensor) -> np.ndarray:
    """The reverse of `to_signed`, on the host."""
    return (
        images.detach().permute(0, 2, 3, 1).add(1).mul_(127.5).round_().clamp_(0, 255).byte().contiguous().cpu().numpy()
    )


def _choose_device(name: str, local_rank: int, local_size: int) -> torch.device:
    name = name.strip().lower()
    if name == "cpu":
        return torch.device("cpu")
    if name == "mps":
        return _require_mps()
    if name == "auto" and torch.backends.mps.is_available():
        return _mps_if_sound()
    if not (match := re.fullmatch(r"auto|cuda(?::(\d+))?", name)):
        raise DpclError(f"'{name}' is not a valid device. Choose auto, cpu, cuda, cuda:N or mps.")
    if not (is_usable := is_cuda_usable()):
        cause = why_unusable()
        if name == "auto":
            if cause:
                say_once(f"Warning: this runs on the CPU, though the machine has a GPU. {cause}")
            return torch.device("cpu")
        if cause:
            raise DpclError(f"The GPU cannot be used. {cause}")
    first, found = int(match[1] or 0), torch.cuda.device_count() if is_usable else 0
    if found == 1 and binds_gpus():
        local_rank, local_size = 0, 1
    if first + local_size > found:
        raise DpclError(
            f"This needs {first + local_size} CUDA device(s), and torch finds {found}. "
            "Use --device cpu or fewer --devices, or check the driver and CUDA_VISIBLE_DEVICES."
        )
    with warnings.catch_warnings(action="ignore"):  # torch's own of the same fault
        if cause := next(filter(None, map(why_unsupported, range(first, first + local_size))), None):
            raise DpclError(f"{cause} Or use --device cpu.")
    return torch.device("cuda", first + local_rank)


def _require_mps() -> torch.device:
    if not torch.backends.mps.is_available():
        raise DpclError("--device mps needs a Mac with Apple silicon, and macOS 14 or later. Use --device auto.")
    if _is_one_of_several():
        raise DpclError("Apple's GPU supports only one process. Leave out --devices, or use --device cpu.")
    return torch.device("mps")


def _mps_if_sound() -> torch.device:
    if _is_one_of_several():
        return torch.device("cpu")
    if cause := why_mps_disagrees():
        say_once(f"Warning: this runs on the CPU. {cause} A newer torch or macOS may fix that.")
        return torch.device("cpu")
    return torch.device("mps")


def _is_one_of_several() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def _fastest_dtype(device: torch.device) -> torch.dtype:
    if device.type == "mps":  # which is what its trial checks
        return torch.float32
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    return torch.bfloat16 if cpu_has_bfloat16() else torch.float32


def cpu_has_bfloat16() -> bool:
    """In hardware: emulated bfloat16 is slower than float32."""
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    # An older torch has only a private name for it.
    return hasattr(torch.cpu, "_is_avx512_bf16_supported") and torch.cpu._is_avx512_bf16_supported()
