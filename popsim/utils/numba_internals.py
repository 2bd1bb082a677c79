"""Every use of Numba's private API. Without them popsim works, but starts more slowly.

A new Numba can break any of them, so each states the time that it saves. The figures are CPU time
with Numba 0.68. A "first VCF" is a small `popsim export` with an empty cache, which takes 12 s.
"""

import contextlib
import functools
from typing import Any

from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions

from popsim.utils.progress import log, reset_time_estimate

LEAN_OPTIONS = {
    # Kernels allocate nothing, so they need no reference counting. `_FastCache` depends on this:
    # it does not initialise Numba's runtime, so a cached kernel that used the runtime would crash.
    "_nrt": False,
    # Nothing calls a kernel from C. Compiling a C entry point adds 16% to a first VCF.
    "no_cfunc_wrapper": True,
}

_REQUIRED_ATTRIBUTES = {
    CPUTargetOptions: LEAN_OPTIONS,
    FunctionCache: ["_load_overload"],
    JITCodeLibrary: ["_optimize_final_module", "_get_module_for_linking", "_ensure_finalized"],
}

if not all(hasattr(cls, name) for cls, names in _REQUIRED_ATTRIBUTES.items() for name in names):
    raise ImportError("this version of Numba lacks a private attribute that popsim overrides")


class _InlineOnlyLibrary(JITCodeLibrary):
    """LLVM IR that is optimised and turned into machine code only as a part of its callers.

    Numba would do both for each function separately, and thus again at every level of the call
    tree. That adds 23% to a first VCF.
    """

    def _optimize_final_module(self) -> None:
        module, self._linked_module = self._final_module, self._final_module.clone()
        for original, clone in zip(module.functions, self._linked_module.functions, strict=True):
            # LLVM emits no machine code for a function that is available externally.
            is_exported = original.linkage.name in ("external", "linkonce_odr")
            if is_exported and not original.is_declaration:
                original.linkage, clone.linkage = "available_externally", "linkonce_odr"

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._linked_module


class InliningCompiler(Compiler):
    """The compiler pipeline for a function that only kernels call."""

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _InlineOnlyLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)


@functools.cache
def _log_compilation_once() -> None:
    log.info("Compiling for this machine, which takes some seconds the first time.")


class _FastCache(FunctionCache):
    """Numba's disk cache, with faster loading. A corrupt entry only causes a recompilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The base class first loads all of Numba's typing and SciPy's BLAS, which adds about
        # 0.4 s to a command of 0.9 s, on every run. Kernels without the runtime need neither.
        with contextlib.suppress(Exception):
            compiled = self._load_overload(signature, context)
            # Concurrent writers can leave an index entry that points to another signature's data.
            if compiled is not None and tuple(compiled.signature.args) == tuple(signature):
                return compiled
        _log_compilation_once()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
        reset_time_estimate()


class _DisabledCache(NullCache):
    """Stores nothing, but reports each compilation as `_FastCache` does."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _log_compilation_once()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        reset_time_estimate()


def attach_fast_cache(dispatcher: Any, directory: str) -> Any:
    """Give `dispatcher` a cache in `directory`, or no cache if that is not writable."""
    if not isinstance(dispatcher._cache, NullCache):
        raise AttributeError("this version of Numba does not keep the cache in `_cache`")
    dispatcher._cache = _DisabledCache()
    with contextlib.suppress(RuntimeError, OSError):
        if (cache := _FastCache(dispatcher.py_func)).cache_path.startswith(directory):
            dispatcher._cache = cache
    return dispatcher
