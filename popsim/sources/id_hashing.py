"""Random keys that depend on an individual's id alone, and not on other rows or their order."""

import numpy as np

from popsim.engine.rng import ZERO, get_random_word
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import kernel


@kernel
def _hash_strings(text: Array, offsets: Integers, keys: Array) -> None:
    for index in range(len(keys)):
        key = ZERO
        for byte in text[offsets[index] : offsets[index + 1]]:
            key = get_random_word(key, np.uint64(byte))
        keys[index] = key


def hash_ids(ids: list[str]) -> Array:
    """Return uint64 [id]: a hash of the UTF-8 bytes of each id."""
    encoded, keys = [name.encode() for name in ids], np.empty(len(ids), np.uint64)
    offsets = np.cumsum([0, *map(len, encoded)])
    _hash_strings(np.frombuffer(b"".join(encoded), np.uint8), offsets, keys)
    return keys
