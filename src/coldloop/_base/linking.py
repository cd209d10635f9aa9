"""Spares Numba most of its work on a function that only kernels call.

Numba optimises each function and makes machine code of it, and does both again for the copy in each caller. Only
those copies ever run. This leans on Numba's inner methods; where they are gone, it compiles as usual.
"""

import gc
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_CAN_SPARE = all(hasattr(JITCodeLibrary, name) for name in ("_optimize_final_module", "_get_module_for_linking"))


class _OnlyForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for module, linkage in (
            (self._for_callers, Linkage.linkonce_odr),  # Callers may each bring a copy.
            (self._final_module, Linkage.available_externally),  # No machine code is made of these.
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage in (Linkage.external, Linkage.linkonce_odr):
                    function.linkage = linkage

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class LinkOnly(Compiler):
    """A ``pipeline_class`` whose result Python cannot call."""

    def define_pipelines(self) -> Any:
        """Numba's own, into a library of ours."""
        gc.collect(0)  # Nothing else collects while a kernel compiles, and the last function has left much garbage.
        if _CAN_SPARE:
            self.state.library = _OnlyForLinking(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()  # type: ignore[no-untyped-call]
