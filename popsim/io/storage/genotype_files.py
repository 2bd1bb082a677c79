"""Detection of genotype files that are passed in place of a population or a pedigree."""

import contextlib
import gzip
import zlib
from pathlib import Path

from popsim.utils.errors import PopsimError

_SIGNATURES = (b"##fileformat=VCF", b"#CHROM\tPOS\tID\t", b"BCF\x02", b"\x6c\x1b\x01")
# The empty block that ends a BGZF file. Every BGZF block has the same header.
BGZF_END = bytes.fromhex("1f8b 08 04 00000000 00 ff 0600 4243 0200 1b00 0300 00000000 00000000")


def reject_genotype_file(path: Path) -> None:
    """Raise if the content of `path` is VCF, BCF or PLINK's .bed. Read errors are ignored."""
    prefix = b""
    for opener in (open, gzip.open):
        with contextlib.suppress(OSError, EOFError, ValueError, zlib.error):
            # Reading from a pipe would consume its data.
            if path.is_file():
                with opener(path, "rb") as file:
                    prefix = file.read(16)
    if prefix.startswith(_SIGNATURES):
        raise PopsimError(
            f"{path} holds genotypes. Those of founders go after --founders, as VCF or BCF. Here, "
            "give the individuals' pedigree, as a .fam or a table of ids and parents; or a "
            "population file from simulate; or no file, and a model with -N or --demography."
        )
