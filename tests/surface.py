"""The public arguments, attributes and flags. Run this module at a release, to pin the new ones."""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

import popsim
from popsim import analysis
from popsim.cli.catalog import COMMANDS
from popsim.cli.commands import FunctionCommand, list_flags

SURFACE_PATH = Path(__file__).parent / "data" / "surface.json"
PUBLIC = {
    name: getattr(package, name)
    for package in (popsim, analysis, analysis.theory)
    for name in package.__all__
}


def find_public_dataclasses():
    """Return the public dataclasses, and those in their public fields."""
    classes, pending = [], list(PUBLIC.values())
    while pending:
        pending += typing.get_args(annotation := pending.pop())
        if dataclasses.is_dataclass(annotation) and annotation not in classes:
            classes.append(annotation)
            fields = dataclasses.fields(annotation)
            pending += [field.type for field in fields if not field.name.startswith("_")]
    return classes


def parse_command_line(arguments):
    """Return the keyword arguments that a command line passes to its function, without a call."""
    command = FunctionCommand(arguments[0])
    return command.collect_arguments(command.make_context(command.name, list(arguments[1:])))


def _iter_parameter_names(function):
    """A parameter that may be passed by position is prefixed with its index."""
    for index, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        yield f"{index}:{name}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else name


def _list_attributes(cls):
    fields = [field.name for field in dataclasses.fields(cls)]
    names = fields if cls is popsim.Model else sorted({*fields, *dir(cls)})
    return [name for name in names if not name.startswith("_")]


def build_surface():
    surface = {
        f"{name}()": _iter_parameter_names(value)
        for name, value in PUBLIC.items()
        if inspect.isfunction(value)
    }
    surface |= {cls.__name__: _list_attributes(cls) for cls in find_public_dataclasses()}
    surface |= {f"popsim {name}": list_flags(FunctionCommand(name)) for name in COMMANDS}
    return {name: " ".join(surface[name]) for name in sorted(surface)}


if __name__ == "__main__":
    SURFACE_PATH.write_text(json.dumps(build_surface(), indent=2) + "\n")
