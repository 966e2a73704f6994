"""Domain-generalised semantic segmentation with DPCL. The names in `__all__` are the public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dpcl_cli.errors import DpclError

if TYPE_CHECKING:
    from dpcl_cli.api import Model, Run, open_run

__version__ = "0.1.0"
__all__ = ["DpclError", "Model", "Run", "open_run"]


def __getattr__(name: str) -> Any:
    # On first use, because the interface imports torch and `dpcl --help` must not.
    if name in __all__:
        return getattr(import_module("dpcl_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
