"""The rules by which a stored model keeps its meaning, although defaults have changed."""

from collections.abc import Mapping
from typing import Any

from popsim.model.burn_in import get_min_burn_in
from popsim.model.model import ParsedModel
from popsim.model.source_rules import LEGACY_RULE, SOURCE_RULE_KEY


def upgrade_stored_options(
    stored_options: Mapping[str, Any], has_legacy_source_rule: bool
) -> dict[str, Any]:
    """Return keywords for `Model` that reproduce the model of a population file.

    A file omits what were once the only possible values. `get_identity_options` omits the same
    ones, so that a model also keeps its seeds and the keys of its stored results.
    """
    # Chromosomes without `inheritance` are autosomes, whatever their names.
    options = {"inheritance": "autosome", **stored_options}
    # A file records its burn-in unless that is 10N.
    if "dfe" in options and "selection_from" not in options:
        options.setdefault("dfe_burn_in", "10N")
    if "demography" in options and has_legacy_source_rule:
        options["demography"] = {
            **options["demography"],
            "metadata": {SOURCE_RULE_KEY: LEGACY_RULE},
        }
    # A time without a unit is in generations, whatever the graph's unit.
    for name in options.keys() & {"since", "selection_from", "dfe_burn_in"}:
        options[name] = _add_generation_unit(options[name])
    if "origin" in options:
        options["origin"] = list(map(_add_generation_unit, options["origin"]))
    return options


def convert_to_version_3_identity(
    identity_options: Mapping[str, Any], model: ParsedModel
) -> dict[str, Any]:
    """Return the options under which checkpoints of version 3 stored `model`.

    That version had no option for the burn-in, which was 10N.
    """
    options = dict(identity_options)
    if options.get("dfe_burn_in") == get_min_burn_in(model.history):
        del options["dfe_burn_in"]
    return options


def _add_generation_unit(value: object) -> object:
    """`value` is a time or DEME@TIME. A deme's name or a multiple such as 10N is left unchanged."""
    return f"{value}g" if str(value).rpartition("@")[2].isdigit() else value
