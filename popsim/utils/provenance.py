"""The provenance record that is stored with an output."""

import json
import os
import platform
import sys
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from popsim.utils.version import VERSION

_LIBRARIES = ("numpy", "numba", "h5py", "scipy", "tskit", "msprime")


def _serialize_argument(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def build_provenance(function: str, **arguments: Any) -> str:
    """Return JSON with the versions, the call and the time, valid under tskit's provenance schema.

    It lists only libraries that are loaded, so call it after importing those that the work uses.
    """
    versions = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    record = {
        "schema_version": "1.0.0",
        "software": {"name": "popsim", "version": VERSION},
        "parameters": {"command": function, **arguments},
        "environment": {
            "python": {"version": platform.python_version()},
            "libraries": {name: {"version": version} for name, version in versions.items()},
        },
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    return json.dumps(record, default=_serialize_argument)
