"""Compilation: cached Numba kernels, and the C calling convention of plants and controllers.

A plant or a controller is a C function ``int32 f(void *memory, const double *inputs, double *outputs)``
that returns 0, or a fault code of its own. The harness calls it by address, so the same compiled harness
carries a Numba function, a C library or a Python callback.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import config, types
from numba.core.extending import intrinsic
from numba.core.registry import cpu_target

from loop_base.cache import cache_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ENTRY_SIGNATURE = types.int32(types.voidptr, types.voidptr, types.voidptr)
_BOUND: dict[object, Callable[..., Any]] = {}


def _compile(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # Numba reads the folder as it decorates. Putting it back leaves the caller's own kernels alone.
    folder = cache_folder()
    settings: Any = config
    previous, settings.CACHE_DIR = settings.CACHE_DIR, str(folder or "")
    try:
        # No fastmath: results must agree bit for bit between modes and hosts.
        return decorator(cache=folder is not None, error_model="numpy")(function)
    finally:
        settings.CACHE_DIR = previous


def kernel(function: _Function) -> _Function:
    """Compile a function at its first use. Division by zero gives a non-finite number, as in C."""
    # Without Numba's runtime a kernel cannot allocate, and passing an array costs no atomic reference count.
    return cast(_Function, _compile(partial(numba.njit, _nrt=False, no_cfunc_wrapper=True), function))


def formula(function: _Function) -> _Function:
    """Like `kernel`, for a short function of numbers: it is compiled into each kernel that calls it."""
    return cast(_Function, _compile(partial(numba.njit, _nrt=False, no_cfunc_wrapper=True, forceinline=True), function))


def inner(function: _Function) -> _Function:
    """Like `kernel`, for a function that only kernels call. It is compiled into each of them."""
    options: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "forceinline": True}
    return cast(_Function, numba.njit(error_model="numpy", **options)(function))


def bind(function: Callable[..., Any], state: object, *examples: object) -> Callable[..., Any]:
    """Compile a kernel now and return it with ``state`` as its first argument.

    Later arguments must have the types of ``examples``. The result skips Numba's dispatch on types, so it
    is quicker to call and can never start a compilation inside a tick.
    """
    # Working out a named tuple's type is slow, and each class here always holds the same types.
    key = (function, *(_kind(argument) for argument in (state, *examples)))
    if key not in _BOUND:
        _BOUND[key] = cast(Any, function).compile(tuple(numba.typeof(argument) for argument in (state, *examples)))
    return partial(_BOUND[key], state)


def _kind(argument: Any) -> object:
    return (
        (argument.dtype, argument.ndim, argument.flags.c_contiguous) if hasattr(argument, "dtype") else type(argument)
    )


@cache
def _entry_point(function: Callable[..., int]) -> Any:
    return _compile(partial(numba.cfunc, _ENTRY_SIGNATURE), function)


def address_of(function: Callable[..., int]) -> int:
    """Compile a plant's or controller's function to the C convention and return its address."""
    return int(_entry_point(function).address)


def symbol(library: ctypes.CDLL, name: str) -> int:
    """Return the address of a C library's function."""
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def _call(_typing: Any, address: Any, first: Any, second: Any, third: Any, fourth: Any, fifth: Any, sixth: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        target, *words = (
            builder.ptrtoint(context.make_array(kind)(context, builder, value).data, word)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        function_type = ir.FunctionType(ir.IntType(32), [word] * len(words))
        return builder.call(builder.inttoptr(target, function_type.as_pointer()), words)

    return types.int32(address, first, second, third, fourth, fifth, sixth), generate


#: ``call(address, a, b, c, d, e, f)``, inside a kernel only: call a C function that returns an int. Each
#: argument is an integer, or a contiguous array for a pointer. On 64-bit x86 and ARM all six travel in
#: registers, so a function that takes fewer ignores the zeros that fill the rest.
call: Callable[[int, Any, Any, Any, Any, Any, Any], int] = cast(Any, intrinsic(_call))
#: ``view(pointer, length, dtype)``, inside a plant's or controller's function: its argument as an array.
view: Callable[..., Any] = cast(Any, numba).carray


def start_compiler() -> None:
    """Do the slow part of loading the first kernel. A loop's process calls this before it builds anything."""
    # Numba imports SciPy's linear algebra here just to see whether it could. No kernel of ours needs it.
    hidden = [name for name in ("scipy.linalg",) if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden, cast(Any, None)))
    try:
        cpu_target.target_context.refresh()
    finally:
        for name in hidden:
            del sys.modules[name]
