"""Parsing that all kinds of experiment file share."""

import contextlib
import itertools
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from popsim.analysis.experiments.values import InputFile, build_model
from popsim.analysis.plots.figure_options import parse_figure_options
from popsim.io.dfe.mutation_types import read_mutation_types
from popsim.io.dfe.regions import read_regions
from popsim.io.maps.api import read_maps
from popsim.io.model_loading import load_interference
from popsim.io.tables.text import read_text
from popsim.model.model import serialize_options
from popsim.model.options import READING_OPTIONS, list_part_options
from popsim.utils.errors import PopsimError
from popsim.utils.flags import is_command_line
from popsim.utils.parsing import MAX_SEED, parse_integer

GENEALOGY_ENGINE = "genealogy"
MAX_TITLE_LENGTH = 200
# Large, because resolved.toml holds the content of the experiment's graphs and maps.
MAX_FILE_BYTES = 200_000_000


@contextlib.contextmanager
def prefix_errors(prefix: object) -> Iterator[None]:
    """Put `prefix`, such as a file's name, before the message of any PopsimError."""
    try:
        yield
    except PopsimError as error:
        # The keys of an experiment's file are Python's keywords, also on the command line.
        with is_command_line.set(False):
            message = f"{prefix}: {error}"
        raise PopsimError(message) from error


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise PopsimError(
            f'{path}: not valid TOML: {error}. Text such as "3/N" needs quotes.'
        ) from error


def parse_title(table: Mapping[str, Any]) -> str:
    title = table.get("title", "")
    if not isinstance(title, str) or len(title) > MAX_TITLE_LENGTH:
        raise PopsimError(f"title must be text in quotes, of at most {MAX_TITLE_LENGTH} characters")
    return title


def parse_common_fields(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of `Experiment` from a file's top-level `table`."""
    seed, dpi = table.get("seed"), table.get("dpi")
    figure_options = parse_figure_options(table.get("figure_size"), dpi)
    return {
        "title": parse_title(table),
        "seed": None if seed is None else parse_integer("seed", seed, 0, MAX_SEED),
        "figure_size": figure_options.inches or None,
        "dpi": None if dpi is None else figure_options.dpi,
    }


def read_input_files(axes: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Read each `InputFile` once, so that all points and resolved.toml have the same content."""
    for name in itertools.chain(*READING_OPTIONS.values()):
        if len(axes.get(name, ())) > 1:
            raise PopsimError(f"{name} takes one value, for all of a panel's files")
    first_values = {name: values[0] for name, values in axes.items()}
    return {
        name: [
            replace(value, content=_read_content(name, value, first_values), is_read=True)
            if isinstance(value, InputFile)
            else value
            for value in values
        ]
        for name, values in axes.items()
    }


def _read_content(name: str, file: InputFile, first_values: dict[str, Any]) -> Any:
    """Return the content of the option `name`. `first_values` has each axis's first value.

    Only a graph is taken from a model. A model specializes the other files to its own dominance,
    genome or modes of inheritance, which may differ between points.
    """
    option_names = () if file.is_read else READING_OPTIONS.get(name, ())
    options = {option: first_values.get(option) for option in option_names}
    match name:
        case "dfe":
            return read_mutation_types(file.content)
        case "dfe_regions":
            return read_regions(file.content, **options)
        case "genetic_map":
            chromosomes = read_maps(file.content, *options.values())
            return {chromosome.name: chromosome.as_dict() for chromosome in chromosomes}
        case "interference":
            return load_interference(file.content)
    selection_options = list_part_options("selection")
    neutral_values = {key: x for key, x in first_values.items() if key not in selection_options}
    return serialize_options(build_model(neutral_values | {name: file}))[name]
