"""Load the option `dfe`: text, mappings, a TOML or JSON file, or a `stdpopsim.DFE`."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popsim.io.tables.text import read_text
from popsim.model.dfe import DEFAULT_DOMINANCE, parse_mutation_types
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_path, to_list
from popsim.utils.progress import log

MAX_FILE_BYTES = 1_000_000
# Text such as gamma:-0.01,0.2. It also matches typos, which then get a syntax error rather than
# one about a missing file.
_INLINE_DFE = re.compile(r"[^./\\]{2,}:[^/\\]*|[^./\\]*|[-−+.,\de]+")
# By stdpopsim's `distribution_type`. The parameters have the same order and signs as popsim's.
_STDPOPSIM_DISTRIBUTIONS = {
    "f": "fixed",
    "e": "exponential",
    "g": "gamma",
    "n": "normal",
    "w": "weibull",
}
# stdpopsim stores its other distributions only as a line of Eidos, with Q as the scaling factor.
_EIDOS_PATTERNS = {
    "lognormal": r"return rlnorm\(1, (\S+) \+ log\(Q\), (\S+)\);",
    "negative-lognormal": r"return -1 \* ?rlnorm\(1, (\S+) \+ log\(Q\), (\S+)\);",
    "uniform": r"return runif\(1, Q \* (\S+), Q \* (\S+)\);",
}


def is_inline_dfe(raw_value: object) -> bool:
    return isinstance(raw_value, str) and bool(_INLINE_DFE.fullmatch(raw_value))


def find_dfe_file(raw_value: object) -> Path | None:
    """Return the path that `raw_value` names, or None if it is the DFE itself."""
    if not isinstance(raw_value, str | os.PathLike):
        return None
    path = parse_path("--dfe", raw_value)
    return path if os.path.exists(path) or not is_inline_dfe(raw_value) else None


def load_dfe(raw_value: Any) -> list[Any]:
    """Return the entries of `read_mutation_types`, validated so that an error can name the file."""
    entries = read_mutation_types(raw_value)
    try:
        parse_mutation_types(entries, DEFAULT_DOMINANCE)
    except PopsimError as error:
        if path := find_dfe_file(raw_value):
            raise PopsimError(f"{path}: {error}") from error
        raise
    return entries


def read_mutation_types(raw_value: Any) -> list[Any]:
    """Return one entry for each mutation type, as text or a mapping, without validating it."""
    if path := find_dfe_file(raw_value):
        return _read_dfe_file(path)
    # A `stdpopsim.DFE` is duck-typed, because stdpopsim is optional.
    if hasattr(raw_value, "mutation_types") and hasattr(raw_value, "proportions"):
        entries = map(
            _convert_stdpopsim_type, raw_value.mutation_types, raw_value.proportions, strict=True
        )
        return _correct_catalog_dfe(getattr(raw_value, "id", None), list(entries))
    return [raw_value] if isinstance(raw_value, str | Mapping) else to_list(raw_value)


def _read_dfe_file(path: Path) -> list[Any]:
    text = read_text(path, MAX_FILE_BYTES)
    is_json = re.match(r'\s*(\{|\[\s*[{"])', text)
    try:
        data = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise PopsimError(
            f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}. A DFE's file has a "
            '[[kind]] for each kind, with lines like effects = "gamma:-0.01,0.2" and share = 0.9.'
        ) from error
    if isinstance(data, dict) and (list_keys := data.keys() & {"kind", "kinds"}):
        list_key = min(list_keys)
        if other_keys := data.keys() - {list_key}:
            raise PopsimError(
                f"{path} has {min(other_keys)!r} outside its kinds. Put it in each kind."
            )
        data = data[list_key]
    return data if isinstance(data, list) else [data]


def _convert_stdpopsim_type(mutation_type: Any, proportion: float) -> dict[str, Any]:
    if (traits := list(getattr(mutation_type, "trait_ids", ["fitness"]))) != ["fitness"]:
        raise PopsimError(f"popsim's mutations act on fitness alone, and not on {traits}")
    distribution = _STDPOPSIM_DISTRIBUTIONS.get(mutation_type.distribution_type)
    parameters = mutation_type.distribution_args
    for name, pattern in _EIDOS_PATTERNS.items():
        if match := re.fullmatch(pattern, str(parameters[0])):
            distribution, parameters = name, match.groups()
    if distribution is None:
        raise PopsimError(
            f"popsim does not know stdpopsim's distribution {mutation_type.distribution_type!r} "
            f"of {parameters}"
        )
    effects = f"{distribution}:{','.join(map(str, parameters))}"
    entry = {"effects": effects, "share": float(proportion)}
    if mutation_type.dominance_coeff_list is None:
        return entry | {"dominance": mutation_type.dominance_coeff}
    return entry | {
        "dominance": list(mutation_type.dominance_coeff_list),
        "breaks": list(mutation_type.dominance_coeff_breaks),
    }


def _correct_catalog_dfe(dfe_id: str | None, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Correct three DFEs of stdpopsim 0.3.0 that differ from their papers.

    Each case matches the erroneous values too, so a later release's DFE is returned unchanged.
    """
    match dfe_id, entries:
        case "PosNeg_R24", [neutral, deleterious, {"share": 0.6} as beneficial]:
            error = "has its deleterious and beneficial proportions swapped"
            beneficial = beneficial | {"share": deleterious["share"]}
            entries = [neutral, deleterious | {"share": 0.6}, beneficial]
        case "GammaAdditive_H18", [neutral, gamma] if gamma["effects"].startswith("gamma:0.000216"):
            error = "has a positive mean for its deleterious mutations"
            entries = [neutral, gamma | {"effects": gamma["effects"].replace(":", ":-")}]
        case "Mixed_K23", [neutral, {"breaks": [0.001, 0.01, 0.1]} as gamma, lethal]:
            error = "has positive dominance breaks for its negative coefficients"
            dominance = {"breaks": [-0.1, -0.01, -0.001], "dominance": gamma["dominance"][::-1]}
            entries = [neutral, gamma | dominance, lethal]
        case _:
            return entries
    log.warning(
        "stdpopsim's %s %s. popsim corrects that, so its results differ from the SLiM engine's. "
        "A copy of the DFE with another id is used unchanged.",
        dfe_id,
        error,
    )
    return entries
