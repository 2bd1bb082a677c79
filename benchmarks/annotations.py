"""Reading a large GFF3, against a plain Python loop that only splits its lines."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.processes import measure_job
from benchmarks.timing import Comparison, scale_size

GENE_COUNT, CHROMOSOME_COUNT, EXONS_PER_GENE = scale_size(484_000, 1000), 22, 8
MAX_MEMORY_MB = 500
_READ = "popsim.io.dfe.regions.read_regions({path!r} if n else '1:0-1')"
_SPLIT = "n and sum(len(line.split('\\t')) for line in open({path!r}))"


def _format_gene(chromosome: int, gene: int, start: int) -> str:
    identifier = f"ENSG{gene:011}"
    attributes = f"Parent=transcript:{identifier};protein_id={identifier};Note=some protein"
    spans = [("gene", start, start + 2900)] + [
        (feature_type, start + 300 * exon, start + 300 * exon + 150)
        for exon in range(EXONS_PER_GENE)
        for feature_type in ("exon", "CDS")
    ]
    lines = (
        f"chr{chromosome}\tlab\t{name}\t{first}\t{last}\t.\t+\t0\tID={identifier};{attributes}\n"
        for name, first, last in spans
    )
    return "".join(lines) + "###\n"


def benchmark_large_gff(directory: Path) -> Iterator[Comparison]:
    path, genes_per_chromosome = directory / "genes.gff3", GENE_COUNT // CHROMOSOME_COUNT
    with open(path, "w") as file:
        for gene in range(GENE_COUNT):
            chromosome, index = divmod(gene, genes_per_chromosome)
            file.write(_format_gene(chromosome + 1, gene, 1000 + 3000 * index))
    setup = "import popsim.io.dfe.regions"
    seconds, *peak = measure_job(_READ.format(path=str(path)), 0, 1, directory, setup=setup)
    loop_seconds, *_ = measure_job(_SPLIT.format(path=str(path)), 0, 1, directory)
    label = f"A GFF3 of {path.stat().st_size / 1e9:.2g} GB"
    yield Comparison(f"{label}: popsim / splitting its lines in Python", [seconds], [loop_seconds])
    if peak:
        memory_label = f"{label}: peak memory / the limit"
        yield Comparison(memory_label, peak, [MAX_MEMORY_MB], max_ratio=1, unit="MB")
