"""Sparing the tracer the algebra on sizes, which takes minutes for windowed attention.

It tries to prove each comparison, and then goes by the example anyway. What it learns serves only its own guards, and
ONNX keeps none of those. The comparison with PyTorch at other sizes is what judges the graph.

They replace private parts of torch, so they are tried first. With a torch that they do not fit, tracing is only slower.
"""

import gc
import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from pkgutil import resolve_name
from typing import Any

import sympy
import torch
from torch import Tensor, nn


def _by_example(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    return lambda one, other: one.wrap_bool(compare(one.hint, other.hint))


SHORTCUTS: dict[str, dict[str, Callable[..., Any]]] = {
    "torch.fx.experimental.sym_node:SymNode": {
        f"_{name}": _by_example(getattr(operator, name)) for name in ("eq", "ne", "lt", "le", "gt", "ge")
    },
    # Without a common divisor, a quotient of sizes is left as it is.
    "torch.utils._sympy.functions": dict.fromkeys(("safe_gcd", "simple_floordiv_gcd"), lambda *_: sympy.S.One),
}


@contextmanager
def without_proofs() -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)  # nearly all of the tracer's many objects live to the end
    try:
        with _patched() if shortcuts_work() else nullcontext():
            yield
    finally:
        gc.set_threshold(*thresholds)


class _Halve(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.new_ones((x.shape[0] + 1) // 2) if x.shape[0] > 2 else x


@cache
def shortcuts_work() -> bool:
    try:
        with _patched():
            traced = torch.export.export(_Halve(), (torch.ones(9),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
        return len(traced.module()(torch.ones(13))) == 7
    except Exception:  # a private part may change in any way
        return False


@contextmanager
def _patched() -> Iterator[None]:
    with ExitStack() as stack:
        for place, shortcuts in SHORTCUTS.items():
            owner = resolve_name(place)
            for name in shortcuts.keys() & vars(owner).keys():
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, shortcuts[name])
        yield
