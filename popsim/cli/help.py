"""Format --help and --help-all. click's own help would list over 50 options in one block."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from popsim.cli.catalog import COMMANDS, COMMANDS_BY_PURPOSE, COMMON_MODEL_FLAGS
from popsim.model.options import PARTS
from popsim.utils.option import Option
from popsim.utils.summaries import join_paragraphs

if TYPE_CHECKING:
    import click

TRACEBACK_VARIABLE = "POPSIM_TRACEBACK"

_MIN_WIDTH, _MAX_WIDTH = 60, 100
# The column in which an option's help starts.
_HELP_COLUMN = 29
_DESCRIPTION = (
    "Simulate diploid populations forward in time, or drop genomes through your own pedigree, to "
    "get genotypes, genealogies, IBD segments and coalescence times."
)
_EPILOG = (
    "`popsim COMMAND --help` has examples and the common options. `popsim --version` has the "
    "version.",
    "Exit status: 0 done, 1 a validation failed, 2 bad input or a fault of the environment. "
    f"{TRACEBACK_VARIABLE}=1 shows an unexpected error's traceback.",
)
_MODEL_NOTE = (
    "A MODEL needs -N or --demography. Rates may be written like 0.002, 2e-3, 1/2, 3/N or 1/2N."
)
# The short help of a model's option ends at the first semicolon outside parentheses.
_ADVANCED_FORMS = re.compile(r"; (?![^(]*\)).*")


class _HelpEntry(NamedTuple):
    # The first long flag, or "" for the positional argument.
    flag: str
    # All flags with the metavar, as in "-o, --output OUT".
    synopsis: str
    text: str


# These belong to the command line, and are no keywords of a function.
_BUILTIN_ENTRIES = (
    _HelpEntry("--json", "--json", "print the result as JSON"),
    _HelpEntry("--help", "-h, --help", "show the examples and the common options"),
    _HelpEntry("--help-all", "--help-all", "explain every option"),
)


def _wrap_text(text: str, prefix: str = "", indent: int = 0, right_margin: int = 0) -> str:
    width = max(_MIN_WIDTH, min(_MAX_WIDTH, shutil.get_terminal_size().columns - 1))
    return textwrap.fill(
        text,
        width - right_margin,
        initial_indent=prefix,
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _format_row(term: str, text: str, text_column: int = _HELP_COLUMN) -> str:
    if len(term) + 4 > text_column:
        return f"  {term}\n{_wrap_text(text, ' ' * text_column, text_column)}"
    return _wrap_text(text, f"  {term}".ljust(text_column), text_column)


def _format_example(command: str, arguments: str) -> str:
    """Wrap an example so that it can be pasted into a shell, breaking only before a flag."""
    unbreakable = re.sub(r" (?!-)", "\0", f"popsim {command} {arguments}")
    wrapped = _wrap_text(unbreakable, "  ", 6, right_margin=2)
    return wrapped.replace("\n", " \\\n").replace("\0", " ")


def _build_entry(parameter: click.Parameter, option: Option) -> _HelpEntry:
    if parameter.param_type_name == "argument":
        return _HelpEntry("", option.metavar, option.help)
    synopsis = f"{', '.join([*parameter.opts, *parameter.secondary_opts])} {option.metavar}".strip()
    if option.is_variadic:
        synopsis += " ..."
    return _HelpEntry(parameter.opts[-1], synopsis, option.help)


def _group_entries(
    parameters: Iterable[click.Parameter],
    options: Mapping[str, Option],
    command_flags: Sequence[str],
) -> dict[str, list[_HelpEntry]]:
    """Return the entries by heading: the command's own, the model's parts, others and general."""
    sections: dict[str, list[_HelpEntry]] = {title: [] for title in ("options", *PARTS)}
    for parameter in parameters:
        if option := options.get(str(parameter.name)):
            entry = _build_entry(parameter, option)
            title = "options" if entry.flag in command_flags else option.group or "options"
            sections.setdefault(title, []).append(entry)
    sections["general"] = [*sections.pop("general", []), *_BUILTIN_ENTRIES]
    return {title: entries for title, entries in sections.items() if entries}


def _format_section(
    title: str, entries: Sequence[_HelpEntry], common_flags: Sequence[str], is_complete: bool
) -> str:
    common = [entry for flag in common_flags for entry in entries if entry.flag == flag]
    others = [entry for entry in entries if entry not in common]
    if is_complete:
        rows = [_format_row(entry.synopsis, entry.text) for entry in (*common, *others)]
        return "\n".join([f"{title}:", *rows])
    other_flags = ", ".join(entry.flag for entry in others)
    if not common:
        return _wrap_text(other_flags, f"{title}: ", 7)
    lines = [f"{title}:"]
    for entry in common:
        text = _ADVANCED_FORMS.sub("", entry.text) if title in PARTS else entry.text
        lines.append(_format_row(entry.synopsis, text))
    if others:
        lines.append(_wrap_text(other_flags, "  also ", 7))
    return "\n".join(lines)


def format_command_help(
    name: str,
    parameters: Iterable[click.Parameter],
    options: Mapping[str, Option],
    *,
    is_complete: bool,
) -> str:
    """Return one command's help. Unless `is_complete`, the less common options are only listed."""
    info = COMMANDS[name]
    command_flags = ["", *info.common_flags.split()]
    excluded_flags = [*command_flags, *info.uncommon_model_flags.split()]
    common_flags = command_flags + [
        flag for flag in COMMON_MODEL_FLAGS if flag not in excluded_flags
    ]
    examples = [_format_example(name, arguments) for arguments in info.examples]
    paragraphs = [
        " ".join(filter(None, ["usage: popsim", name, info.usage, "[options]"])),
        _wrap_text(f"{info.summary[0].upper()}{info.summary[1:]}."),
        "\n".join(["examples:" if len(examples) > 1 else "example:", *examples]),
    ]
    for title, entries in _group_entries(parameters, options, command_flags).items():
        if title == PARTS[0]:
            paragraphs.append(_wrap_text(_MODEL_NOTE))
        paragraphs.append(_format_section(title, entries, common_flags, is_complete))
    if not is_complete:
        paragraphs.append(f"`popsim {name} --help-all` explains every option.")
    return join_paragraphs(*paragraphs)


def format_overview() -> str:
    """Return the help of `popsim` itself."""
    text_column = 4 + max(map(len, COMMANDS))
    paragraphs = ["usage: popsim COMMAND [options]", _wrap_text(_DESCRIPTION)]
    for purpose, commands in COMMANDS_BY_PURPOSE.items():
        rows = [_format_row(name, info.summary, text_column) for name, info in commands.items()]
        paragraphs.append("\n".join([f"{purpose}:", *rows]))
    return join_paragraphs(*paragraphs, *map(_wrap_text, _EPILOG))
