"""Compilation: cached Numba kernels, and the C calling convention of plants and controllers.

A plant or a controller is a C function ``int32 f(void *memory, const double *inputs, double *outputs)``
that returns 0, or a fault code of its own. The harness calls it by address, so the same compiled harness
carries a Numba function, a C library or a Python callback.
"""

import ctypes
import gc
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, cgutils, config, event, types
from numba.core.extending import intrinsic
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys

from coldloop._base.cache import COMPILING, cache_folder, forget
from coldloop._base.linking import LinkOnly

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ENTRY_SIGNATURE = types.int32(types.voidptr, types.voidptr, types.voidptr)
# Without Numba's runtime a kernel cannot allocate, and passing an array costs no atomic reference count.
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}


def _compile(build: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Return what ``build`` makes of Numba's options. What the cache cannot give, for any reason, is compiled."""
    # No fastmath: results must agree bit for bit between modes and hosts.
    build, settings = partial(build, error_model="numpy"), cast(Any, config)
    with ExitStack() as undo:
        if gc.isenabled():  # Searching the compiler's many objects for garbage would take a sixth of the time.
            gc.disable()
            undo.callback(gc.enable)
        if folder := cache_folder():
            undo.callback(setattr, settings, "CACHE_DIR", settings.CACHE_DIR)  # The caller's own kernels keep theirs.
            settings.CACHE_DIR = str(folder)
            _load_without_the_compiler(undo)
            for _ in range(2):
                with suppress(Exception):
                    return build(cache=True)
                forget(folder, function)
        return build(cache=False)


def _load_without_the_compiler(undo: ExitStack) -> None:
    """Before it looks in its cache, Numba sets up all of its compiler, though a compilation does that anyway.

    That takes 0.2 s, and cached code needs only the runtime. Where the inner method is gone, Numba loads as usual.
    """
    if plain_load := getattr(caching.Cache, "_load_overload", None):
        rtsys.initialize(cpu_target.target_context)
        undo.callback(setattr, caching.Cache, "load_overload", caching.Cache.load_overload)
        cast(Any, caching.Cache).load_overload = plain_load


def _for_kernels(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": LinkOnly}
    return numba.njit(error_model="numpy", **_OPTIONS, **options)(function)


class _Kernel:
    """Python calls a cached compilation of the function. Another kernel takes in a copy, as of an `inner` one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._for_kernels = _for_kernels(function)
        self._numba_type_ = numba.typeof(self._for_kernels)
        self._function, self._compiled = function, dict[object, Callable[..., Any]]()
        self._load = cache(self._load_now)
        _KERNELS.append(self)

    def _load_now(self, signature: tuple[Any, ...]) -> Any:
        build = lambda **options: numba.njit([signature], **_OPTIONS, **options)(self._function)  # noqa: E731
        return _compile(build, self._function).get_overload(signature)

    def compiled_for(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        # Working out a named tuple's type is slow, and each class here always holds the same types.
        if (key := tuple(map(_kind, arguments))) not in self._compiled:
            self._compiled[key] = self._load(tuple(map(numba.typeof, arguments)))
        return self._compiled[key]

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(arguments)(*arguments)


_KERNELS: list[_Kernel] = []


def load_cached_kernels() -> None:
    """For a process that will fork: load what the cache has of each kernel that has been imported."""
    settings = cast(Any, config)
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(cache_folder())
    for each in _KERNELS if cache_folder() else ():
        with suppress(Exception):  # The index is Numba's own. Where it cannot be read, each fork loads for itself.
            for signature, *_ in cast(Any, caching.FunctionCache(each._function))._cache_file._load_index():
                each._load(signature)
    settings.CACHE_DIR = usual


def kernel(function: _Function) -> _Function:
    """Compile a function at its first use. Division by zero gives a non-finite number, as in C."""
    return cast(_Function, _Kernel(function))


def inner(function: _Function) -> _Function:
    """Like `kernel`, for a function that only kernels call. It is compiled into each of them."""
    return cast(_Function, _for_kernels(function))


def bind(function: Callable[..., Any], state: object, *examples: object) -> Callable[..., Any]:
    """Compile a kernel now and return it with ``state`` as its first argument.

    Later arguments must have the types of ``examples``. The result skips Numba's dispatch on types, so it
    is quicker to call and can never start a compilation inside a tick.
    """
    return partial(cast(_Kernel, function).compiled_for((state, *examples)), state)


def _kind(argument: Any) -> object:
    return (
        (argument.dtype, argument.ndim, argument.flags.c_contiguous) if hasattr(argument, "dtype") else type(argument)
    )


@cache
def _entry_point(function: Callable[..., int]) -> Any:
    return _compile(lambda **options: numba.cfunc(_ENTRY_SIGNATURE, **options)(function), function)


def address_of(function: Callable[..., int]) -> int:
    """Compile a plant's or controller's function to the C convention and return its address."""
    return int(_entry_point(function).address)


def symbol(library: ctypes.CDLL, name: str) -> int:
    """Return the address of a C library's function."""
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def _call(_typing: Any, *given: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        target, *words = (
            builder.ptrtoint(context.make_array(kind)(context, builder, value).data, word)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        )
        function_type = ir.FunctionType(ir.IntType(32), [word] * len(words))
        return builder.call(builder.inttoptr(target, function_type.as_pointer()), words)

    return types.int32(types.StarArgTuple.from_types(given)), generate


#: ``call(address, *arguments)``, inside a kernel only: call a C function that returns an int. Each
#: argument is an integer, or a contiguous array for a pointer. On 64-bit x86 and ARM the first six travel in
#: registers, so a function that takes fewer ignores any zeros that fill the rest.
call: Callable[..., int] = cast(Any, intrinsic(_call))
#: ``view(pointer, length, dtype)``, inside a plant's or controller's function: its argument as an array.
view: Callable[..., Any] = cast(Any, numba).carray


def _bytes_of(_typing: Any, array: Any) -> Any:
    result = types.Array(types.uint8, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        made = context.make_array(result)(context, builder)
        one, size = context.get_constant(types.intp, 1), builder.mul(given.nitems, given.itemsize)
        data = builder.bitcast(given.data, made.data.type)
        context.populate_array(made, data=data, shape=[size], strides=[one], itemsize=one, meminfo=None)
        return made._getvalue()

    return result(array), generate


#: ``bytes_of(array)``, inside a kernel only: a contiguous array's bytes. Numba's own ``view`` is slow to compile.
bytes_of: Callable[[Any], Any] = cast(Any, intrinsic(_bytes_of))


class _Announcer(event.Listener):
    """Numba reports a compilation only when its cache did not have the function."""

    say: Callable[[str], object] | None = None

    def on_start(self, started: Any) -> None:
        if self.say and str(started.data["dispatcher"].py_func.__module__).startswith("coldloop."):
            say, self.say = self.say, None
            say(COMPILING)

    def on_end(self, ended: Any) -> None:
        pass


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)


def announce_compiling(say: Callable[[str], object] | None) -> None:
    """Have ``say`` told when a kernel is next compiled."""
    _ANNOUNCER.say = say


def start_compiler(say: Callable[[str], object] | None) -> None:
    """Call this before anything is built, in a process that may need the compiler. ``say`` is told if it does."""
    announce_compiling(say)
    # This part of Numba imports SciPy's linear algebra just to see whether it could. No kernel of ours needs it.
    hidden = [name for name in ("scipy.linalg",) if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden, cast(Any, None)))
    try:
        import_module("numba.np.arraymath")
    finally:
        for name in hidden:
            del sys.modules[name]


def load_compiler() -> None:
    """After `start_compiler`, load the rest of it now, so that no tick and no fork has to. That takes 0.15 s."""
    cpu_target.target_context.refresh()
