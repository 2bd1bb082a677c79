"""The one matcher of chromosome names, for options and for every kind of input file."""

import re
from collections.abc import Iterable, Sequence

_PREFIX = re.compile(r"^chr(om(osome)?)?[ _.-]?(?=.)")
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")


def normalize_chromosome_name(name: object) -> str:
    """Return a key that is equal for `Chr01`, `chr1` and `1`, and for `chrM` and `MT`."""
    key = _LEADING_ZEROS.sub("", _PREFIX.sub("", str(name).strip().casefold()))
    return "mt" if key == "m" else key


def find_chromosome_index(names: Sequence[str], name: object) -> int | None:
    """Return the index of `name` in `names`, or None if no single entry matches.

    An exact match has priority, so a genome may have both `chr1` and `1`.
    """
    if (name := str(name).strip()) in names:
        return names.index(name)
    key = normalize_chromosome_name(name)
    matches = [
        index for index, other in enumerate(names) if normalize_chromosome_name(other) == key
    ]
    return matches[0] if len(matches) == 1 else None


def match_chromosome_names(names: Sequence[str], queries: Iterable[str]) -> dict[str, int]:
    """Return the index in `names` of each of `queries` that has one."""
    # An assembly may have 100,000 scaffolds, which this set rules out quickly.
    keys = set(map(normalize_chromosome_name, names))
    candidates = (query for query in queries if normalize_chromosome_name(query) in keys)
    indices = {query: find_chromosome_index(names, query) for query in candidates}
    return {query: index for query, index in indices.items() if index is not None}
