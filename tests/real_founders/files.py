"""Small VCFs, written and read back as plain text."""

import gzip
import re
from pathlib import Path

import numpy as np

HEADER = '##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n'
COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"


def write_vcf(path, samples, rows, header=""):
    """A row is "CHROM POS ID REF ALT" and then its calls, with spaces."""
    lines = ["\t".join([COLUMNS, *samples])]
    for row in rows:
        cells = row.split()
        lines.append("\t".join([*cells[:5], ".", "PASS", ".", "GT", *cells[5:]]))
    Path(path).write_text(HEADER + header + "\n".join(lines) + "\n", encoding="utf-8")
    return path


def write_panel(path, alleles, positions, samples=None, header=""):
    """From [site, sample, c] and each site's (CHROM, POS). Site n has the id vn."""
    alts = ",".join("C" * n for n in range(1, 1 + max(1, alleles.max())))
    rows = [
        f"{contig} {position} v{n} A {alts} " + " ".join(f"{a}|{b}" for a, b in calls)
        for n, ((contig, position), calls) in enumerate(
            zip(positions, alleles.tolist(), strict=True)
        )
    ]
    return write_vcf(path, samples or [f"s{k}" for k in range(alleles.shape[1])], rows, header)


class VcfContents:
    def __init__(self, path):
        opener = gzip.open if str(path).endswith(".gz") else open
        with opener(path, "rt", encoding="utf-8") as file:
            lines = file.read().splitlines()
        self.header = [line for line in lines if line.startswith("##")]
        names, *self.rows = (line.split("\t") for line in lines[len(self.header) :])
        self.ids = names[9:]
        self.assigned = dict(
            re.findall(r'##popsim_founder="(.*)" is "(.*)"', "\n".join(self.header))
        )

    def get_calls(self, name):
        return [row[9 + self.ids.index(name)] for row in self.rows]

    @property
    def alleles(self):
        """[site, individual, c]"""
        return np.array([[call.split("|") for call in row[9:]] for row in self.rows], int)


def breed_forward(population, founders):
    """Each generation's [site, individual, c], from the stored births and the `founders`' alleles.

    The sites are the model's loci. Neither the tracer nor tracts play a part.
    """
    parents = population.parents.reshape(-1, 2)
    bits = population.transmission.reshape(len(parents), 2, -1)
    homologs = np.unpackbits(bits, axis=2, count=len(founders), bitorder="little").transpose(
        2, 0, 1
    )
    alleles_by_generation = {population.generations: founders}
    sites = np.arange(len(founders))[:, None, None]
    for g in reversed(range(population.generations)):
        born = slice(*population.offsets[g : g + 2])
        alleles_by_generation[g] = alleles_by_generation[g + 1][
            sites, parents[born], homologs[:, born]
        ]
    return alleles_by_generation
