"""Compiles the sweep's inner loops with numba, and keeps the machine code on disk where it can."""

import hashlib
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# numba notices a change only in a function's own file, though the code of those that it calls is compiled into it.
_SOURCES = [file.read_bytes() for file in files(__package__).iterdir() if file.name.endswith(".py")]
_VERSION = hashlib.sha256(b"".join(sorted(_SOURCES))).hexdigest()[:12]

# Nothing here allocates, so arrays need no reference counts. No value is ever NaN or infinite. The rest of fastmath is
# left out: it lets rounding, and so the plan, differ between fresh and cached code, and between processors.
_EXACT = ("nnan", "ninf", "nsz")
_jit = partial(numba.njit, nogil=True, fastmath=set(_EXACT), error_model="numpy", _nrt=False)


def entry(function: F) -> F:
    """For a function that Python calls. With no folder to write to, it is compiled anew in each process."""
    function.__qualname__ += f"_{_VERSION}"
    try:
        return _jit(cache=True)(function)
    except RuntimeError:
        return _jit()(function)


def _minnum(_typing: Any, first: Any, second: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic("llvm.minnum", [kind], ir.FunctionType(kind, [kind, kind]))
        return builder.call(function, values, fastmath=_EXACT)

    return numba.float32(first, second), generate


# `x[i] = min(x[i], y)` compiles to a masked store, which stalls the next load; this compiles to a plain one.
least: Callable[[Any, Any], Any] = intrinsic(_minnum)


def inner(function: F) -> F:
    """For a function that only compiled code calls."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inline(function: F) -> F:
    """For a function inside a loop that has to vectorise."""
    return _jit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
