"""Tensors from other people's files, read without running any code from them."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor, nn

from dpcl_cli.engine.weights.checkpoints import read_tensors
from dpcl_cli.errors import DpclError

WAYS_ON = "Pass --weights FILE with a copy of the weights, or --weights none to train from random weights."

# The authors' checkpoints hold one NumPy scalar, under the name that NumPy 1 or 2 gave its constructor.
_SCALAR = np.float64(0).__reduce__()[0]
_HARMLESS: list[Any] = [
    *((_SCALAR, f"numpy.{module}.multiarray.scalar") for module in ("core", "_core")),
    np.dtype,
    *(type(np.dtype(name)) for name in ("float32", "float64", "int32", "int64")),
]


def read_foreign(file: Path, shapes_only: bool = False) -> Any:
    """With `shapes_only`, the tensors are on the `meta` device, and their values are not read."""
    if not file.is_file():
        raise DpclError(f"There is no file {file}. Check the path.")
    refuse_tar(file)
    try:
        if _is_safetensors(file):
            return _shapes_in_header(file) if shapes_only else read_tensors(file)
        with torch.serialization.safe_globals(_HARMLESS):
            return torch.load(file, "meta" if shapes_only else "cpu", weights_only=True)
    except pickle.UnpicklingError:
        reason = "is not a checkpoint, or holds objects other than tensors, and loading those could run code"
        raise DpclError(f"{file} {reason}. Use a file with only a state dict in it.") from None
    except Exception:  # a damaged file fails in any number of ways
        raise DpclError(f"{file} is damaged, or is not a PyTorch or safetensors file. Download it again.") from None


def _shapes_in_header(file: Path) -> dict[str, Tensor]:
    with safe_open(file, "pt") as content:
        names = content.keys()
        return {name: torch.empty(content.get_slice(name).get_shape(), device="meta") for name in names}


def _is_safetensors(file: Path) -> bool:
    """In the hub's cache, a model's folder holds links to files that have no suffix."""
    with file.open("rb") as stream:
        return file.suffix.lower() == ".safetensors" or stream.read(9)[8:] == b"{"


def refuse_tar(file: Path) -> None:
    with file.open("rb") as stream:
        is_tar = stream.read(262)[257:] == b"ustar"
    if is_tar:
        raise DpclError(
            f"{file} is a tar archive, as PyTorch's oldest files are, and loading one could run code. Use a newer copy "
            "of the weights: for ResNet-50, torchvision's resnet50-0676ba61.pth in place of resnet50-19c8e357.pth."
        )


def tensors_in(content: Any) -> dict[str, Tensor]:
    """The tensors of a state dict, without the prefix that DataParallel adds."""
    items = content.items() if isinstance(content, dict) else ()
    return {str(name).removeprefix("module."): value for name, value in items if isinstance(value, Tensor)}


def load_fitting(module: nn.Module, tensors: dict[str, Tensor], complaint: str, cure: str) -> None:
    """Fill every tensor of `module` but its counters, or refuse. Tensors that it has no place for are left aside."""
    shapes = {name: value.shape for name, value in module.state_dict().items() if value.ndim}
    if unfit := [name for name, shape in shapes.items() if name not in tensors or tensors[name].shape != shape]:
        raise DpclError(
            f"{complaint}: {len(unfit)} tensors, such as {unfit[0]}, are missing or have the wrong shape. {cure}"
        )
    module.load_state_dict({name: tensors[name] for name in shapes}, strict=False)
