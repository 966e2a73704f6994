"""Refusing what a caller passes, in the words of the call."""

from typing import Any, TypeVar

from pydantic import ValidationError
from torch import Tensor

from dpcl_cli.config import Section
from dpcl_cli.errors import DpclError

Checked = TypeVar("Checked", bound=Section)


def checked_options(section: type[Checked], **options: Any) -> Checked:
    """Keyword arguments have the names and the limits of their settings."""
    try:
        return section(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        reason = problem["msg"].replace("Input should", "it should")
        raise DpclError(f"{problem['loc'][0]} cannot be {problem['input']!r}: {reason}.") from None


def check_floats(name: str, value: object, batch: int | None = None, channels: int | None = None) -> None:
    """A batch of images or of feature maps. A size that is None may be any."""
    if not (_fits(value, batch, channels, None, None) and isinstance(value, Tensor) and value.is_floating_point()):
        shape = f"{batch or 'B'}×{channels or 'C'}×H×W"
        raise DpclError(f"{name} must be a {shape} tensor of floats, but got {describe(value)}.")


def check_integers(name: str, value: object, batch: int) -> None:
    """A batch of masks."""
    if not (_fits(value, batch, None, None) and isinstance(value, Tensor) and not value.is_floating_point()):
        raise DpclError(f"{name} must be a {batch}×H×W tensor of integers, but got {describe(value)}.")


def describe(value: object) -> str:
    if not isinstance(value, Tensor):
        return f"the type {type(value).__name__}"
    return f"the shape {tuple(value.shape)} and the type {value.dtype}"


def _fits(value: object, *shape: int | None) -> bool:
    if not isinstance(value, Tensor) or value.ndim != len(shape) or not value.numel():
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, value.shape, strict=True))
