"""Phrases for messages and summaries."""


def pluralize(count: int, noun: str, plural: str = "") -> str:
    """Return "1 row" or "1,200 rows". `plural` replaces the default, which appends an s."""
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"
