"""Lazy import of a package's names, so that `popsim --help` loads neither NumPy nor Numba."""

from collections.abc import Callable
from importlib import import_module
from types import FunctionType
from typing import Any


def build_lazy_getattr(
    package: str, submodules: dict[str, str], wrap: Callable[[Any, str], Any] | None = None
) -> Callable[[str], Any]:
    """Return a module `__getattr__` that imports each name from `submodules[name]`.

    A function is returned as `wrap(function, package)`.
    """

    def get_attribute(name: str) -> Any:
        if name not in submodules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{submodules[name]}")
        value = module if submodules[name] == name else getattr(module, name)
        return wrap(value, package) if wrap and isinstance(value, FunctionType) else value

    return get_attribute
