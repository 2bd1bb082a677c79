"""Rewrite the command line's flags in a message as Python's keywords.

Messages are written once, with flags. A Python caller reads `map_units="cM"` in place of
`--map-units cM`, and `force=True` in place of `--force`.
"""

import json
import re
from collections.abc import Callable, Mapping
from contextvars import ContextVar

from popsim.utils.signatures import Keyword

# True while the command line runs, and messages keep their flags.
is_command_line: ContextVar[bool] = ContextVar("is_command_line", default=False)
# Each returns the keywords of some public functions. A flag that none of them has is not popsim's.
keyword_loaders: list[Callable[[], Mapping[str, Keyword]]] = []

# Either a shell command in backticks, which stays as it is, or a flag that is a word of its own.
# So a flag in a user's quoted text or file name does not match.
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])(?P<flag>--[a-z][a-z-]*|-[No])(?![\w/'\"-]|\.\w)")
# How `shlex.quote` writes a single quote inside a quoted word.
_ESCAPED_QUOTE = "'\"'\"'"
# The shell word that follows a flag, without the punctuation of the sentence.
_NEXT_WORD = re.compile(
    rf"(?P<separator>[ =])(?P<word>'(?:{_ESCAPED_QUOTE}|[^'])*'|[^\s']+?)(?=[.,;:)?]*(?:\s|$))"
)
_PROSE_WORD = re.compile(r"[a-z]+|[-([].*")
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?")
# A lower-case word after a flag continues the sentence, unless it is one of these values.
_WORD_VALUES = {
    *("all", "autosome", "chain", "deme", "drop", "forward", "founder", "ids", "joins"),
    *("maternal", "missing", "monogamy", "paternal", "random", "repeat", "rest"),
}


def _is_value(word: str) -> bool:
    return word in _WORD_VALUES or bool(_NUMBER.fullmatch(word)) or not _PROSE_WORD.fullmatch(word)


def _format_literal(word: str, metavar: str) -> str:
    """Return a shell word as a Python literal. A number or a one-letter placeholder stays bare."""
    if _NUMBER.fullmatch(word) or (word == metavar and len(word) == 1):
        return word
    if word.startswith("'"):
        word = word[1:-1].replace(_ESCAPED_QUOTE, "'")
    return json.dumps(word, ensure_ascii=False)


def _translate_flag(
    flag: str, following_text: str, keywords: Mapping[str, Keyword]
) -> tuple[str, int]:
    """Return the flag in Python's syntax, and how many characters of its values that replaces."""
    for name, keyword in keywords.items():
        if keyword.option is None:
            continue
        dashed_name = name.replace("_", "-")
        if keyword.is_boolean and flag in (f"--{dashed_name}", f"--no-{dashed_name}"):
            return f"{name}={flag == f'--{dashed_name}'}", 0
        if flag not in (f"--{dashed_name}", keyword.option.short_flag):
            continue
        literals: list[str] = []
        length = 0
        while match := _NEXT_WORD.match(following_text, length):
            if match["separator"] == " " and not _is_value(match["word"]):
                break
            literals.append(_format_literal(match["word"], keyword.option.metavar))
            length = match.end()
            if not keyword.option.is_variadic:
                break
        if len(literals) > 1:
            return f"{name}=[{', '.join(literals)}]", length
        return "=".join([name, *literals]), length
    return flag, 0


def translate_flags(text: str, keywords: Mapping[str, Keyword]) -> str:
    """Return `text` with each flag of `keywords`, and the values after it, in Python's syntax."""
    segments: list[str] = []
    end = 0
    for match in _FLAG.finditer(text):
        if not match["flag"] or match.start() < end:
            continue
        translation, length = _translate_flag(match["flag"], text[match.end() :], keywords)
        if translation != match["flag"]:
            preceding_text = text[end : match.start()]
            # Consecutive options are separated like arguments.
            is_consecutive = segments and preceding_text == " "
            segments += [", " if is_consecutive else preceding_text, translation]
            end = match.end() + length
    return "".join([*segments, text[end:]])


def adapt_message(text: str) -> str:
    """Return a message as its reader needs it: with flags on the command line, else keywords."""
    if is_command_line.get() or not any(match["flag"] for match in _FLAG.finditer(text)):
        return text
    keywords = {name: keyword for load in keyword_loaders for name, keyword in load().items()}
    return translate_flags(text, keywords)
