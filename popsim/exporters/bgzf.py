"""BGZF: gzip in blocks that state their own size, so that bcftools and tabix can index it.

Section 4.1 of the SAM specification defines it.
"""

import struct
import zlib

_MAX_BLOCK_BYTES = 0xFF00
# Genotypes compress well at this level, and higher levels take several times as long.
_COMPRESSION_LEVEL = 2
_HEADER = bytes.fromhex("1f8b 08 04 00000000 00 ff 0600 4243 0200")


def _compress_block(data: bytes | memoryview) -> bytes:
    deflated = zlib.compress(data, _COMPRESSION_LEVEL, wbits=-15)
    trailer = struct.pack("<II", zlib.crc32(data), len(data))
    block_size = len(_HEADER) + 2 + len(deflated) + len(trailer)
    return _HEADER + struct.pack("<H", block_size - 1) + deflated + trailer


def compress_blocks(data: bytes) -> bytes:
    """Return `data` as whole blocks. Results may be concatenated, and `EOF_BLOCK` ends a file."""
    view, offsets = memoryview(data), range(0, len(data), _MAX_BLOCK_BYTES)
    return b"".join(_compress_block(view[start : start + _MAX_BLOCK_BYTES]) for start in offsets)


EOF_BLOCK = _compress_block(b"")
