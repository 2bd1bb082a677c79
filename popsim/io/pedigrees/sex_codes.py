"""The words and numbers that denote a sex."""

import re

from popsim.io.pedigrees.unknown_codes import is_unknown
from popsim.model.pedigrees.ids import normalize_integer

PLINK_CODES = {"1": "M", "2": "F"}
SLIM_CODES = {"0": "F", "1": "M"}
_WORDS_BY_SEX = {
    "F": "f female fem w woman girl ♀ xx cow heifer ewe sow gilt mare filly doe hen bitch "
    "weiblich femelle hembra",
    "M": "m male man boy ♂ xy bull steer ram wether boar barrow stallion colt gelding buck cock "
    "männlich mâle macho",
}
SEX_BY_WORD = {word: sex for sex, words in _WORDS_BY_SEX.items() for word in words.split()}
# kinship2 has 3 and 4 for unknown and terminated.
_NO_SEX = re.compile(r"u|3|4|o|other|both|herm(aphrodite)?|monoecious|undetermined|unsexed")


def normalize_sex(cell: str) -> str:
    """Return "F" or "M" for a word, "" for unknown, and otherwise the code, such as "1"."""
    code = normalize_integer(cell).casefold()
    return "" if is_unknown(code) or _NO_SEX.fullmatch(code) else SEX_BY_WORD.get(code, code)
