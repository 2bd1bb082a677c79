"""The declaration of one option, for Python, the command line and experiment files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """Metadata in a keyword's annotation, as in `Annotated[int, Option("N", "individuals")]`.

    A keyword with such metadata is also a flag of the function's command. A `bool` is a flag
    without a value: `--NAME`, or `--no-NAME` if its default is True, or both if that is None.

    Attributes:
        metavar: The value's placeholder in the command line's help. It is empty for a `bool`.
        help: What the option means, and its default. It names other options by their flags.
        group: The heading under which help lists it. For a model's option this is its part:
            demography, mating, genome or selection.
        short_flag: A one-letter alias such as "-N", or empty.
        is_variadic: Whether it takes any number of space-separated values on the command line.
        is_file: Whether its value may be the name of an input file.
        is_required: Whether the command line requires it, although Python has a default.
        value_count: How many values follow its flag. With more than one, the flag may be repeated.
    """

    metavar: str
    help: str
    group: str = ""
    short_flag: str = ""
    is_variadic: bool = False
    is_file: bool = False
    is_required: bool = False
    value_count: int = 1

    def __repr__(self) -> str:
        # `help()` prints signatures with their annotations, and the docstring has the help.
        return f"Option({self.metavar!r})"
