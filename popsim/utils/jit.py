"""Decorators that compile kernels with Numba, and the location of their cache.

Kernels release the GIL and run on Python threads, because Numba's own thread pool kills forked
child processes. They allocate nothing and check no bounds, so callers pass validated arrays.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.extending import overload, register_jitable

import popsim

Function = Callable[..., Any]
_JIT_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_INLINE_OPTIONS: dict[str, Any] = {"forceinline": True}

# Numba's private API only shortens start-up, so a future Numba that changes it must still work.
try:
    from popsim.utils.numba_internals import LEAN_OPTIONS, InliningCompiler, attach_fast_cache

    _JIT_OPTIONS |= LEAN_OPTIONS
    _INLINE_OPTIONS["pipeline_class"] = InliningCompiler
    _has_numba_internals = True
except ImportError, AttributeError:
    _has_numba_internals = False


def _describe_processor() -> str:
    """Describe everything that determines which instructions Numba may emit."""
    settings = [numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX]
    with contextlib.suppress(RuntimeError):
        settings.append(llvm.get_host_cpu_features().flatten())
    return repr((llvm.get_process_triple(), llvm.get_host_cpu_name(), settings))


@functools.cache
def _get_cache_directory() -> str:
    """Return the cache directory, whose name is a hash of all source files and the processor.

    Numba itself does not notice an edit to a callee or a constant. It also keeps the code for all
    processors under one index. Two nodes that write to a shared home directory at once can corrupt
    that index, and one then runs the other's instructions.
    """
    package = Path(popsim.__file__).parent
    sources = [*package.rglob("*.py"), *Path(popsim.__path__[-1], "analysis").rglob("*.py")]
    digest = hashlib.sha256(repr((numba.__version__, _describe_processor(), _JIT_OPTIONS)).encode())
    for source in sorted(set(sources)):
        digest.update(source.read_bytes())
    cache_home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(numba.config.CACHE_DIR or cache_home, "popsim", digest.hexdigest()[:16])


@contextlib.contextmanager
def _use_cache_directory(directory: str) -> Iterator[None]:
    user_directory, numba.config.CACHE_DIR = numba.config.CACHE_DIR, directory
    try:
        yield
    finally:
        numba.config.CACHE_DIR = user_directory


def _is_writable(directory: str) -> bool:
    try:
        os.makedirs(directory, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return False
    return True


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and cache it if the cache directory is writable."""
    build_dispatcher = functools.partial(numba.njit, function, nogil=True, **_JIT_OPTIONS)
    directory = _get_cache_directory()
    with _use_cache_directory(directory):
        if _has_numba_internals:
            with contextlib.suppress(AttributeError, TypeError):
                return attach_fast_cache(build_dispatcher(), directory)
        # Numba's fallback directories are not keyed by the sources, so they could be stale.
        return build_dispatcher(cache=_is_writable(directory))


def inline(function: Function) -> Function:
    """Let kernels inline `function`. From Python it remains an ordinary function."""
    return register_jitable(**_INLINE_OPTIONS, **_JIT_OPTIONS)(function)


def by_type(function: Function) -> Any:
    """Like `inline`, but dispatch on the named tuple class of the first argument.

    As with `functools.singledispatch`, `register` adds an implementation for the class in its first
    annotation. Kernels are compiled separately for each class, so dispatch is free at run time.
    """
    implementations: dict[type, Function] = {}

    def register(implementation: Function) -> Function:
        implementations[next(iter(implementation.__annotations__.values()))] = implementation
        return implementation

    def dispatch(*arguments: Any) -> Any:
        return implementations[type(arguments[0])](*arguments)

    @overload(dispatch, jit_options=_INLINE_OPTIONS | _JIT_OPTIONS, strict=False)
    def dispatch_in_kernel(*types: Any) -> Function:
        return implementations[types[0].instance_class]

    register(function)
    dispatch.register = register  # type: ignore[attr-defined]
    return dispatch
