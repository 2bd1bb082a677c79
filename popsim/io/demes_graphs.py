"""Load a `demes.Graph` from a YAML or JSON file, a mapping, or an `msprime.Demography`."""

import json
import math
import os
import sys
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import demes
from ruamel.yaml import YAML, events

from popsim.io.tables.text import read_text
from popsim.model.source_rules import SOURCE_RULE_KEY
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_path
from popsim.utils.progress import log

MAX_FILE_BYTES = 5_000_000
# The number of scalars, sequences and mappings, with every alias expanded.
MAX_YAML_NODES = 1_000_000

# The results of `load_graph`, by id because graphs are not hashable. A model that is derived from
# another reuses its graph, because validation is slow with many migrations.
_loaded_graphs: weakref.WeakValueDictionary[int, demes.Graph] = weakref.WeakValueDictionary()


def load_graph(source: object) -> demes.Graph:
    """Return a validated graph of Python numbers. A user's own graph is copied."""
    graph = _loaded_graphs.get(id(source)) or _parse_graph(source)
    _loaded_graphs[id(graph)] = graph
    return graph


def _parse_graph(source: Any) -> demes.Graph:
    # Importing msprime is slow, and a caller that has one of its objects has already done so.
    is_msprime = isinstance(source, getattr(sys.modules.get("msprime"), "Demography", ()))
    name, text = "the msprime.Demography" if is_msprime else "the demography", None
    if isinstance(source, str | os.PathLike):
        path = parse_path("--demography", source)
        name, text = str(path), read_text(path, MAX_FILE_BYTES)
    elif not (is_msprime or isinstance(source, Mapping | demes.Graph)):
        raise PopsimError(
            "a demography must be a Demes file, a demes.Graph or an msprime.Demography, not a "
            f"{type(source).__name__}"
        )
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always", UserWarning)
        try:
            if text is not None:
                graph = demes.loads(text, format=_detect_format(text))
            elif isinstance(source, Mapping) and not is_msprime:
                graph = demes.loads(_encode_json(source), format="json")
            else:
                data = _extract_graph_data(source.to_demes() if is_msprime else source)
                graph = demes.Graph.fromdict(data)
        # demes raises exceptions of many types, from its own checks and from the YAML parser.
        except Exception as error:
            cause = _format_error_chain(error)
            raise PopsimError(f"{name} is not a valid Demes model: {cause}") from error
    if text:
        for warning in caught_warnings:
            log.warning("%s: %s", name, warning.message)
    return graph


def read_unresolved_graph(path: Path) -> dict[str, Any]:
    """Return a Demes file's data without its free text. It need not be a valid model yet."""
    text = read_text(path, MAX_FILE_BYTES)
    try:
        data = demes.loads_asdict(text, format=_detect_format(text))
        rule = data.get("metadata", {}).get(SOURCE_RULE_KEY)
        for item in (data, *data.get("demes", ())):
            for key in ("metadata", "description", "doi"):
                item.pop(key, None)
        if rule is not None:
            data["metadata"] = {SOURCE_RULE_KEY: rule}
        return dict(json.loads(_encode_json(data)))
    except Exception as error:
        cause = _format_error_chain(error)
        raise PopsimError(f"{path} is not a valid Demes model: {cause}") from error


def _encode_json(data: Mapping[str, Any]) -> str:
    """Encode `data`, which may contain NumPy values and any type of mapping."""

    def convert_to_builtin(value: Any) -> Any:
        if not hasattr(value, "dtype"):
            return dict(value)
        if value.ndim:
            return list(value)
        # Conversion through the digits makes the float32 values 0.3 and 0.7 still sum to 1.
        return float(str(value)) if value.dtype.kind == "f" else value.item()

    return json.dumps(data, default=convert_to_builtin)


def _extract_graph_data(graph: demes.Graph) -> dict[str, Any]:
    """Return the data in Python numbers. Proportions that sum to 1 in float32 are rescaled to 1."""
    data = dict(graph.asdict())
    for item in (*data["demes"], *data["pulses"]):
        total = math.fsum(item["proportions"])
        if 1e-9 < abs(total - 1) < 1e-6 and ("ancestors" in item or total > 1):
            item["proportions"] = [proportion / total for proportion in item["proportions"]]
    return data


def _format_error_chain(error: BaseException) -> str:
    """Join the messages of `error` and its causes. The outermost only says where it occurred."""
    text = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    if isinstance(error, KeyError) and text.isidentifier():
        text = f"the field {text} is missing"
    cause = f": {_format_error_chain(error.__cause__)}" if error.__cause__ else ""
    return " ".join(text.split())[:400] + cause


def _detect_format(text: str) -> str:
    """Return "json" or "yaml". YAML that expands past `MAX_YAML_NODES` raises a `ValueError`."""
    if _is_json_object(text):
        return "json"
    # An alias needs both characters, and parsing is slow.
    if "&" in text and "*" in text:
        _require_bounded_expansion(text)
    return "yaml"


def _require_bounded_expansion(text: str) -> None:
    """Count the expanded nodes from the parser's events, without constructing any."""
    node_count = 0.0
    anchor_sizes: dict[str | None, float] = {}
    # For each unfinished collection, its anchor and the node_count before it.
    stack: list[tuple[str | None, float]] = []
    for event in YAML(typ="safe").parse(text):
        match event:
            case events.AliasEvent():
                node_count += anchor_sizes.get(event.anchor, 1)
            case events.ScalarEvent():
                anchor_sizes[event.anchor] = 1
                node_count += 1
            case events.CollectionStartEvent():
                # An alias inside the collection that it names expands without end.
                anchor_sizes[event.anchor] = math.inf
                stack.append((event.anchor, node_count))
                node_count += 1
            case events.CollectionEndEvent():
                anchor, start_count = stack.pop()
                anchor_sizes[anchor] = node_count - start_count
        if node_count > MAX_YAML_NODES:
            raise ValueError(
                f"with its aliases expanded, the YAML exceeds the limit of {MAX_YAML_NODES:,} "
                f"nodes at line {event.start_mark.line + 1:,}"
            )


def _is_json_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except ValueError:
        return False
