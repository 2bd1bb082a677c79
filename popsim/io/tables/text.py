"""Decodes a text file, which may be gzipped, whole or in blocks of lines."""

import contextlib
import gzip
import io
import itertools
import math
import unicodedata
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from popsim.utils.errors import PopsimError
from popsim.utils.progress import format_bytes

MAX_TEXT_BYTES = 2_000_000_000
BLOCK_BYTES, _MAX_BLOCK_BYTES = 1 << 22, 1 << 28
# In order of preference. Other code pages cannot be told from these in a short table of ids.
_ENCODINGS = {
    "UTF-8": ["utf_8"],
    "UTF-32": ["utf_32"],
    "UTF-16": ["utf_16"],
    "Windows-1252": ["cp1252"],
    "UTF-16 without a byte-order mark": ["utf_16_le", "utf_16_be"],
}
_GZIP_SIGNATURE = b"\x1f\x8b"
# Text compresses about 5 to 30 times. More than this in a large file indicates a gzip bomb.
_MAX_COMPRESSION_RATIO, _MIN_CHECKED_BYTES = 200, 64_000_000
_R_SUFFIXES = (".rds", ".rda", ".rdata")


class TextBlock(NamedTuple):
    """Whole lines with "\\n" line ends, in Unicode's composed form."""

    text: str
    encoding: str
    # Of the source's size, or 0 where that is unknown.
    fraction_read: float


def _decode_bytes(data: bytes, path: Path) -> tuple[str, str]:
    """Return the text and the name of its encoding."""
    import charset_normalizer

    # Tables are not prose, so the threshold that rejects implausible text is disabled.
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=[*itertools.chain(*_ENCODINGS.values())],
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    for name, codecs in _ENCODINGS.items():
        for match in matches:
            if set(codecs) & set(match.could_be_from_charset) and "\0" not in (text := str(match)):
                return text, name
    hint = "Save it as UTF-8 text."
    if path.suffix.lower() in _R_SUFFIXES:
        hint = "It is an R data file. In R, save the table with write.csv()."
    raise PopsimError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. {hint}")


def _normalize_text(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff"))


@contextlib.contextmanager
def _translate_read_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except PopsimError:
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise PopsimError(f"{path} is a damaged or cut-off gzip file") from error
    except OSError as error:
        raise PopsimError(f"cannot read {path}: {error.strerror or error}") from error
    # An open file is closed already, or was opened with the wrong encoding.
    except ValueError as error:
        raise PopsimError(f"cannot read {path}: {error}") from error


def _open_binary(path: Path, file: IO[Any] | None) -> tuple[io.BufferedReader, int]:
    """Return a stream of the source, and its size in bytes, which is 0 for a pipe."""
    if file is None:
        return open(path, "rb"), path.stat().st_size
    content = file.read()
    data = content.encode() if isinstance(content, str) else content
    return io.BufferedReader(io.BytesIO(data)), len(data)


def iter_text_blocks(
    path: Path, max_bytes: int = MAX_TEXT_BYTES, file: IO[Any] | None = None
) -> Generator[TextBlock]:
    """Yield the text of `path`, or of an open `file` that messages then call `path`.

    Raises PopsimError as soon as the uncompressed text is known to exceed `max_bytes`.
    """
    too_large = PopsimError(f"{path} is larger than the limit of {format_bytes(max_bytes)} of text")
    with _translate_read_errors(path):
        raw, size = _open_binary(path, file)
        with raw:
            if size > max_bytes:
                raise too_large
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == _GZIP_SIGNATURE else raw
            byte_count = 0
            while data := stream.read(BLOCK_BYTES):
                # UTF-16 has zero bytes, and cannot be split at the byte of a line end.
                read_rest = stream.read if b"\0" in data[:100] else stream.readline
                data += read_rest(_MAX_BLOCK_BYTES)
                byte_count += len(data)
                if byte_count > max_bytes:
                    raise too_large
                bytes_read = raw.tell() if size else 0
                if size and byte_count > max(
                    _MIN_CHECKED_BYTES, _MAX_COMPRESSION_RATIO * bytes_read
                ):
                    raise PopsimError(
                        f"{path} expands past the limit of {_MAX_COMPRESSION_RATIO} times its "
                        "compressed size. If it is a real table, decompress it first."
                    )
                text, encoding = _decode_bytes(data, path)
                yield TextBlock(_normalize_text(text), encoding, bytes_read / max(size, 1))


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return the whole text of `path`."""
    return "".join(block.text for block in iter_text_blocks(path, max_bytes))
