"""Percent-encoding of users' ids, for formats that cannot hold every character."""

import re
from collections.abc import Callable

from popsim.sources.ancestry import Ancestry
from popsim.utils.arrays import Integers
from popsim.utils.progress import log

# From the steps and numbers of individuals to their ids, as a file has them.
IdFormatter = Callable[[Integers, Integers], list[str]]
# PLINK matches a VCF with a .fam by id, so both escape whatever either cannot hold.
PLINK_FORBIDDEN_PATTERN = r"[\s\x00-\x1f]|^#|^0$"


def _percent_encode(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in match[0].encode())


def _escape_id(name: str, forbidden_pattern: str) -> str:
    return re.sub(f"%|{forbidden_pattern}", _percent_encode, name)


def _find_forbidden_id(ancestry: Ancestry, forbidden_pattern: str) -> str | None:
    return next(filter(re.compile(forbidden_pattern).search, ancestry.user_ids), None)


def build_id_formatter(ancestry: Ancestry, forbidden_pattern: str | None) -> IdFormatter:
    """Return `ancestry.get_ids`, with the matches of `forbidden_pattern` escaped as in a URL.

    If any id needs that, % is escaped too, so that all stay distinct and can be restored.
    """
    if forbidden_pattern is None or _find_forbidden_id(ancestry, forbidden_pattern) is None:
        return ancestry.get_ids
    return lambda steps, numbers: [
        _escape_id(name, forbidden_pattern) for name in ancestry.get_ids(steps, numbers)
    ]


def build_warning_id_formatter(
    ancestry: Ancestry, forbidden_pattern: str, format_name: str
) -> IdFormatter:
    """Return `build_id_formatter`, and log a warning if it changes any id."""
    if (example := _find_forbidden_id(ancestry, forbidden_pattern)) is not None:
        log.warning(
            "%s cannot hold the id %r. Such characters are escaped as in a URL, so it is "
            "written %s.",
            format_name,
            example,
            _escape_id(example, forbidden_pattern),
        )
    return build_id_formatter(ancestry, forbidden_pattern)
