"""Sparing the tracer the algebra on sizes, which takes minutes for windowed attention.

It tries to prove each comparison, and then goes by the example anyway. What it learns serves only its own guards, and
ONNX keeps none of those. The comparison with PyTorch at other sizes is what judges the graph.
"""

import gc
import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import sympy
from torch.fx.experimental.sym_node import SymNode
from torch.utils._sympy import functions


@contextmanager
def without_proofs() -> Iterator[None]:
    shortcuts = [
        *((SymNode, f"_{name}", _by_example(getattr(operator, name))) for name in ("eq", "ne", "lt", "le", "gt", "ge")),
        # Without a common divisor, a quotient of sizes is left as it is.
        (functions, "safe_gcd", lambda *_: sympy.S.One),
        (functions, "simple_floordiv_gcd", lambda *_: sympy.S.One),
    ]
    with ExitStack() as stack:
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(100_000)  # nearly all of the tracer's many objects live to the end
        for owner, name, shortcut in shortcuts:
            if hasattr(owner, name):  # another torch is then only slower
                stack.enter_context(mock.patch.object(owner, name, shortcut))
        yield


def _by_example(compare: Callable[[Any, Any], bool]) -> Callable[[SymNode, SymNode], SymNode]:
    return lambda one, other: one.wrap_bool(compare(one.hint, other.hint))
