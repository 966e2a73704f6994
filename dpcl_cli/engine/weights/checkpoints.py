"""Checkpoints of unfinished trainings, and the weights of finished ones."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from dpcl_cli.errors import is_out_of_memory
from dpcl_cli.progress import say
from dpcl_cli.runs.files import write_bytes

KEPT_CHECKPOINTS = 2


def serialise_tensors(tensors: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save(
        {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    )


def read_tensors(path: Path) -> dict[str, Tensor]:
    return safetensors.torch.load(path.read_bytes())


def save_checkpoint(folder: Path, step: int, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # writing straight to the file, torch would hide a full disk behind an error of its own
    torch.save({"step": step, **state}, buffer)
    newest = folder / f"step-{step:09d}.pt"
    write_bytes(newest, buffer.getvalue())
    for old in sorted(file for file in folder.glob("step-*.pt") if file <= newest)[:-KEPT_CHECKPOINTS]:
        with suppress(PermissionError):  # on Windows it may be open elsewhere, and then goes the next time
            old.unlink()


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The newest checkpoint that is whole."""
    files = sorted(folder.glob("step-*.pt"), reverse=True)
    for file in files:
        content = io.BytesIO(file.read_bytes())  # outside the `try`: a file that cannot be read is not damaged
        try:
            with zipfile.ZipFile(content) as archive:
                if archive.testzip() is None:  # torch.load does not look at the checksums
                    content.seek(0)
                    return torch.load(content, map_location="cpu", weights_only=True)
        except Exception as error:  # damage shows in any number of ways
            if is_out_of_memory(error):
                raise
        fallback = "Starting from step 0" if file == files[-1] else "Using the previous checkpoint"
        say(f"The checkpoint {file} is damaged. {fallback}.")
    return None
