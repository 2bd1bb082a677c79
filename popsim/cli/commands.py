"""Generate the click commands from the signatures of the public functions.

Values remain text, and options that are not given are omitted, so that the public function alone
holds the defaults and the validation.
"""

import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import click

import popsim.analysis  # noqa: F401  (registers its public functions)
from popsim.cli.catalog import COMMANDS
from popsim.cli.help import format_command_help
from popsim.model.keywords import read_public_keywords
from popsim.model.options import format_flag, list_part_options
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import find_closest_name
from popsim.utils.progress import warn_unused
from popsim.utils.signatures import Keyword
from popsim.utils.version import VERSION

# click has no variadic options, so their values are joined by a character that argv cannot hold.
_VALUE_SEPARATOR = "\0"
# A word that is a flag. Negative numbers are not.
_FLAG = re.compile(r"--?[a-zA-Z][^\s=]*(=.*)?|--", re.DOTALL)
_SAMPLE_COUNT = re.compile(r"([^-=][^=]*=)?\d[\d.e]*,?")


def _build_parameter(keyword: Keyword, option: Option) -> click.Parameter:
    name, flag = keyword.name, format_flag(keyword.name)
    is_required = option.is_required or keyword.default is inspect.Parameter.empty
    if keyword.is_positional:
        return click.Argument([name], required=is_required, metavar=option.metavar)
    if keyword.is_boolean:
        negative_flag = format_flag(f"no_{name}")
        if keyword.default is None:
            return click.Option([f"{flag}/{negative_flag}", name], default=None)
        if keyword.default:
            return click.Option([negative_flag, name], flag_value=False, default=True)
        return click.Option([flag, name], is_flag=True)
    flags = [option.short_flag, flag] if option.short_flag else [flag]
    # Repeats are collected, so that `_convert_values` can warn about them.
    return click.Option(
        [*flags, name], multiple=True, nargs=option.value_count, required=is_required
    )


def _build_text_flag(flags: Sequence[str], format_text: Callable[[], str]) -> click.Option:
    """Return a flag that prints a text and exits.

    It uses `print`, as click's own flags would bypass the error handler of standard output.
    """

    def print_text(context: click.Context, parameter: click.Parameter, is_set: bool) -> None:
        if is_set:
            print(format_text())
            context.exit()

    return click.Option(flags, is_flag=True, is_eager=True, expose_value=False, callback=print_text)


def _convert_values(name: str, option: Option, values: Sequence[Any]) -> Any:
    """Return the argument for an option that was given once for each of `values`."""
    if option.value_count > 1:
        return [list(value) for value in values]
    if len(set(values)) > 1:
        warn_unused(f"the earlier {format_flag(name)}", "it is given again.")
    return values[-1].split(_VALUE_SEPARATOR) if option.is_variadic else values[-1]


def _require_single_count(samples: str) -> None:
    """Refuse counts by deme in a command whose --samples counts samples of a --state."""
    entries = [entry.rpartition("=") for entry in samples.split(",")]
    demes = [deme for deme, _, _ in entries if deme][:2]
    # "1,000" is one number and not a list. `parse_integer` has its own message for that.
    if demes or any(count != "000" for _, _, count in entries[1:]):
        hint = f"--state q11 --demes {','.join(demes)}" if demes else "and any demes as --demes A"
        raise PopsimError(
            "here --samples is one number without commas, which counts samples in the --state. "
            f"Give, for example, --samples {entries[0][2]} {hint}."
        )


def list_flags(command: click.Command) -> list[str]:
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    return [flag for option in options for flag in (*option.opts, *option.secondary_opts)]


def _build_usage_error(
    program: str, error: click.UsageError, words: Sequence[str], known_words: Collection[str]
) -> PopsimError:
    """Return a one-line error. A misspelling in `words` takes precedence, as it causes others."""
    # The formatted message of these two would have click's own, less selective suggestions.
    has_suggestions = isinstance(error, click.NoSuchOption | click.NoSuchCommand)
    message = error.message if has_suggestions else error.format_message()
    for word in words:
        if word in known_words:
            continue
        if word in map(format_flag, list_part_options("selection")):
            message = f"{word} cannot be given here, as this command is for neutral models."
            break
        if suggestion := find_closest_name(word, known_words):
            message = f"unrecognised: {word}. Did you mean {suggestion}?"
            break
    if not message.endswith((".", "?")):
        message += "."
    return PopsimError(f"{message} See `{program} --help`.")


class FunctionCommand(click.Command):
    """A command that calls the public function of the same name.

    Attributes:
        options: The declaration of each parameter that is a keyword of the function, by name.
    """

    def __init__(self, name: str) -> None:
        info = COMMANDS[name]
        self.options: dict[str, Option] = {}
        parameters = []
        for keyword in read_public_keywords(name.replace("-", "_")).values():
            if keyword.option and info.accepts_option(keyword.name, keyword.option):
                self.options[keyword.name] = keyword.option
                parameters.append(_build_parameter(keyword, keyword.option))
        format_help = functools.partial(format_command_help, name, parameters, self.options)
        parameters += [
            click.Option(["--json"], is_flag=True),
            _build_text_flag(["-h", "--help"], functools.partial(format_help, is_complete=False)),
            _build_text_flag(["--help-all"], functools.partial(format_help, is_complete=True)),
        ]
        super().__init__(name, params=parameters, add_help_option=False)

    def _join_values(self, words: Sequence[str]) -> Iterator[str]:
        """Yield the words, with the values of a variadic option or of --samples joined into one."""
        options = {
            flag: self.options[str(parameter.name)]
            for parameter in self.params
            if isinstance(parameter, click.Option) and not parameter.is_flag
            for flag in parameter.opts
        }
        pending = list(words)
        while pending and pending[0] != "--":
            word = pending.pop(0)
            flag, equals, value = word.partition("=")
            if flag not in options:
                yield word
                continue
            if not equals:
                # click would take a flag as the value, so `-o --force` would write a file.
                if not pending or _FLAG.fullmatch(pending[0]):
                    raise click.UsageError(f"{flag} needs a value.")
                value = pending.pop(0)
                while options[flag].is_variadic and pending and not _FLAG.fullmatch(pending[0]):
                    value += _VALUE_SEPARATOR + pending.pop(0)
            # `--samples A=25 B=25` is one value. It is not variadic, so that a file may follow it.
            while (
                flag == "--samples"
                and pending
                and _SAMPLE_COUNT.fullmatch(pending[0])
                and not os.path.isfile(pending[0])
            ):
                value = f"{value.rstrip(',')},{pending.pop(0)}"
            yield from (flag, value)
        yield from pending

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, list(self._join_values(args)))
        except click.UsageError as error:
            flags = [word.partition("=")[0] for word in args if _FLAG.fullmatch(word)]
            program = f"popsim {self.name}"
            raise _build_usage_error(program, error, flags, list_flags(self)) from None

    def collect_arguments(self, context: click.Context) -> dict[str, Any]:
        """Return the function's keyword arguments: those that the command line gave."""
        arguments = {}
        for name, option in self.options.items():
            if context.get_parameter_source(name) is click.ParameterSource.COMMANDLINE:
                value = context.params[name]
                is_repeatable = isinstance(value, tuple)
                arguments[name] = _convert_values(name, option, value) if is_repeatable else value
        if "samples" in arguments and "state" in self.options:
            _require_single_count(arguments["samples"])
        return arguments

    def invoke(self, ctx: click.Context) -> int:
        from popsim.cli.handlers import run_command

        return run_command(str(self.name), self.collect_arguments(ctx), ctx.params["json"])


class _CommandGroup(click.Group):
    """Builds only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return FunctionCommand(cmd_name) if cmd_name in COMMANDS else None


def run_command_line(arguments: Sequence[str]) -> int:
    """Parse and run a command line, and return its exit status.

    This avoids `click.Command.main`, which would turn an interrupt or a broken pipe into status 1.
    """
    flags: list[click.Parameter] = [_build_text_flag(["--version"], lambda: f"popsim {VERSION}")]
    group = _CommandGroup("popsim", params=flags, add_help_option=False, no_args_is_help=False)
    try:
        with group.make_context("popsim", list(arguments)) as context:
            return int(group.invoke(context))
    except click.exceptions.Exit as request:
        return request.exit_code
    except click.UsageError as error:
        known_words = [*COMMANDS, *list_flags(group), "--help"]
        raise _build_usage_error("popsim", error, arguments[:1], known_words) from None
