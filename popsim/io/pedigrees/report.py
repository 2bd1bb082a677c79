"""Collects how a pedigree was interpreted, and its errors, so that one run shows them all."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

MAX_ERROR_COUNT = 20


def format_examples(names: Iterable[str], max_count: int = 5) -> str:
    examples = list(map(repr, islice(names, max_count + 1)))
    return ", ".join(examples if len(examples) <= max_count else [*examples[:-1], "…"])


class PedigreeReport:
    """`row_noun` is what line numbers count. `path` is None if the source is not a file."""

    def __init__(self, source: str, row_noun: str, path: Path | None) -> None:
        self.source, self.row_noun, self.path = source, row_noun, path
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self._errors: list[tuple[int, str]] = []

    def add_note(self, text: str) -> None:
        self._notes.append(text)

    def add_warning(self, text: str) -> None:
        """Report inconsistent data that is used as given. An ambiguity is an error instead."""
        self._warnings.append(f"CHECK: {text}")

    def add_error(self, line_number: int, cause: str) -> None:
        self._errors.append((line_number, cause))

    def add_errors(self, errors: Iterable[tuple[int, str]]) -> None:
        """Consume only as many (line number, cause) pairs as can be shown, plus one."""
        self._errors += islice(errors, MAX_ERROR_COUNT + 1)

    def raise_errors(self) -> None:
        lines = [
            f"{self.source}, {self.row_noun} {line_number}: {cause}"
            for line_number, cause in sorted(self._errors, key=lambda error: error[0])
        ]
        if len(lines) > MAX_ERROR_COUNT:
            lines[MAX_ERROR_COUNT:] = [f"There are more errors than these {MAX_ERROR_COUNT}."]
        if lines:
            raise PopsimError("\n  ".join(lines))

    def log_summary(self) -> None:
        log.warning("Read %s:\n  %s", self.source, "\n  ".join(self._notes + self._warnings))
