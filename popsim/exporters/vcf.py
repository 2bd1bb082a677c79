"""A sample's phased genotypes as VCF, one chromosome after another.

tskit's own writer takes one contig, and formats each site in Python.
"""

import contextlib
import functools
import heapq
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msprime
import numpy as np
import tskit

from popsim.exporters import bgzf
from popsim.exporters.id_escaping import PLINK_FORBIDDEN_PATTERN, build_warning_id_formatter
from popsim.genealogies.forests import Forest
from popsim.genealogies.mutations import (
    check_mutation_rate,
    has_uncoalesced_trees,
    simulate_mutations,
    warn_of_multiple_roots,
)
from popsim.genealogies.plan import (
    GenealogyPlan,
    estimate_branch_length,
    require_genealogy_memory,
    trace_forests,
)
from popsim.genealogies.selected_mutations import (
    ANCESTRAL_ALLELE,
    SelectedMutation,
    find_selected_mutations,
    group_by_position,
)
from popsim.io.storage.outputs import create_output_file
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.parallel import report_progress, run_interruptibly
from popsim.utils.resources import require_disk
from popsim.utils.version import VERSION

_CONTIG_NAME = re.compile(r"[0-9A-Za-z!#$%&+./:;?@^_|~-][0-9A-Za-z!#$%&*+./:;=?@^_|~-]*")
_HEADER_FORBIDDEN = re.compile(r"[^\S ]|[\x00-\x1f]")
_MAX_CONTIG_LENGTH = 2**31 - 1
_GENOTYPES_PER_BATCH = 2**18
# The approximate size after compression, as a fraction.
_BGZF_RATIO = 0.05
_FIXED_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
# The INFO fields of a selected site, by their names in tskit's metadata: ID, Number, Type and
# Description.
_INFO_FIELDS = {
    "selection": ("S", ".", "Float", "Selection coefficient a: fitnesses are 1, 1+ha and 1+a"),
    "dominance": ("DOM", ".", "Float", "Dominance h. If S or DOM has several, they are by deme"),
    "origin": ("ORIGIN", "1", "Integer", "Generations before the present at which it arose"),
}


class _VcfRecord(NamedTuple):
    # Counted from 0.
    position: int
    alleles: tuple[str, ...]
    # [copy]: an index into `alleles` for each haplotype that has the chromosome. For a neutral
    # site it is tskit's buffer, which the next record overwrites.
    genotypes: Array
    info: str = "."
    # Distinguishes the ID from that of another record at the same position.
    id_suffix: str = ""


def _is_compressed(path: Path) -> bool:
    return path.name.lower().endswith(".gz")


@contextlib.contextmanager
def create_vcf(path: Path, force: bool) -> Iterator[tuple[BinaryIO, Callable[[bytes], bytes]]]:
    """Yield a new file and a thread-safe function that encodes text for it, as BGZF for .gz."""
    with create_output_file(path, force) as temporary_path, open(temporary_path, "wb") as file:
        if _is_compressed(path):
            yield file, bgzf.compress_blocks
            file.write(bgzf.EOF_BLOCK)
        else:
            yield file, bytes


def format_header(plan: GenealogyPlan, site_origin: str, declarations: list[str]) -> bytes:
    """Return the header. `site_origin` describes the sites, and `declarations` has the contigs."""
    sample, ancestry = plan.sample, plan.sample.ancestry
    format_ids = build_warning_id_formatter(ancestry, PLINK_FORBIDDEN_PATTERN, "A VCF for PLINK")
    lines = [
        "##fileformat=VCFv4.2",
        f"##source=popsim {VERSION}",
        f"##popsim_model={_HEADER_FORBIDDEN.sub(' ', f'{ancestry}, {site_origin}')}",
        f"##popsim_seed={ancestry.seed}, replicate {ancestry.replicate}, sample and mutations "
        f"from seed {sample.seed}",
        f"##popsim_libraries=msprime {msprime.__version__}, tskit {tskit.__version__}",
        '##FILTER=<ID=PASS,Description="All filters passed">',
        *declarations,
    ]
    if ancestry.model.natural_selection:
        template = '##INFO=<ID={},Number={},Type={},Description="{}">'
        lines += [template.format(*field) for field in _INFO_FIELDS.values()]
        lines.append(f"##popsim_demes={','.join(ancestry.deme_names)}")
    lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">')
    lines.append("\t".join([*_FIXED_COLUMNS, *format_ids(sample.steps, sample.individuals)]))
    return "".join(line + "\n" for line in lines).encode()


def format_info(mutation: SelectedMutation, deme_names: tuple[str, ...]) -> str:
    """Return the INFO column. A value that differs by deme is listed in the order of the names."""
    values = mutation.effects | {"origin": mutation.origin}

    def format_value(value: Any) -> str:
        if isinstance(value, dict):
            return ",".join(str(value[deme]) for deme in deme_names)
        return str(value)

    return ";".join(
        f"{field_id}={format_value(values[name])}" for name, (field_id, *_) in _INFO_FIELDS.items()
    )


def _iter_selected_records(
    plan: GenealogyPlan, mutations: list[SelectedMutation], chromosome_index: int
) -> Iterator[_VcfRecord]:
    """Yield each mutation's bred genotypes. A named site has a record even without carriers."""
    is_carried = plan.sample.get_carried_mask(chromosome_index)
    for position, site_mutations in group_by_position(mutations, chromosome_index):
        for index, (allele, mutation) in enumerate(site_mutations):
            genotypes = np.zeros(plan.haplotype_count, np.uint8)
            genotypes[mutation.carriers] = 1
            yield _VcfRecord(
                position,
                (ANCESTRAL_ALLELE, allele),
                genotypes[is_carried],
                format_info(mutation, plan.sample.ancestry.deme_names),
                id_suffix=f".{index + 1}" if index else "",
            )


def _iter_neutral_records(
    trees: tskit.TreeSequence, selected_positions: set[int]
) -> Iterator[_VcfRecord]:
    variant = tskit.Variant(trees, isolated_as_missing=False)
    for site, position in enumerate(trees.sites_position.astype(np.int64).tolist()):
        if position not in selected_positions:
            variant.decode(site)
            yield _VcfRecord(position, variant.alleles, variant.genotypes)


def _build_call_template(is_carried: Array) -> tuple[Array, Array | slice]:
    """Return the bytes of a line's calls when all are 0, and the index of each copy's digit.

    An individual has a diploid call, a haploid one, or . for a chromosome that it lacks.
    """
    calls = np.array([".", "0", "0|0"])[is_carried.reshape(-1, 2).sum(axis=1)]
    text = np.frombuffer("\t".join(calls.tolist()).encode() + b"\n", np.uint8)
    return text, slice(None, None, 2) if is_carried.all() else np.flatnonzero(text == ord("0"))


def _iter_text(contig: str, records: Iterator[_VcfRecord], is_carried: Array) -> Iterator[bytes]:
    """Yield the lines of `records` in batches. REF is the ancestral allele.

    A site has at most four alleles, so each is one digit.
    """
    # A site's ID is CHROM:POS, and a semicolon would split it into two IDs.
    id_prefix = contig.replace("%", "%25").replace(";", "%3B")
    template, digit_indices = _build_call_template(is_carried)
    batch_size = max(1, _GENOTYPES_PER_BATCH // len(is_carried))
    batch_genotypes = np.empty((batch_size, is_carried.sum()), np.uint8)
    while True:
        prefixes = []
        for row, (position, (ref, *alts), genotypes, info, id_suffix) in zip(
            range(batch_size), records, strict=False
        ):
            batch_genotypes[row] = genotypes
            prefixes.append(
                f"{contig}\t{position + 1}\t{id_prefix}:{position + 1}{id_suffix}\t{ref}\t"
                f"{','.join(alts)}\t.\tPASS\t{info}\tGT\t"
            )
        if not prefixes:
            return
        characters = np.tile(template, (len(prefixes), 1))
        characters[:, digit_indices] += batch_genotypes[: len(prefixes)]
        rows = zip(prefixes, characters.view(f"S{len(template)}").ravel().tolist(), strict=True)
        yield b"".join(prefix.encode() + calls for prefix, calls in rows)


def _require_writable(plan: GenealogyPlan, mutation_rate: float, path: Path) -> None:
    """Raise unless VCF can represent the chromosomes, and the disk can hold the file."""
    for name, length in plan.chromosome_lengths.items():
        if not _CONTIG_NAME.fullmatch(name):
            raise PopsimError(f"VCF does not allow {name!r} as a chromosome's name")
        if length > _MAX_CONTIG_LENGTH:
            raise PopsimError(
                f"chromosome {name} has {length:,} bases, and VCF's positions end at "
                f"{_MAX_CONTIG_LENGTH:,}. Split it, or write .trees."
            )
    site_density = min(1, mutation_rate * estimate_branch_length(plan))
    site_count = site_density * sum(plan.chromosome_lengths.values())
    size_ratio = _BGZF_RATIO if _is_compressed(path) else 1
    byte_count = site_count * (40 + 2 * plan.haplotype_count) * size_ratio
    require_disk(byte_count, path, "Take fewer --samples, or end the name in .vcf.gz.")


def write_vcf(plan: GenealogyPlan, mutation_rate: float | None, path: Path, force: bool) -> None:
    """Write the sample's selected and neutral sites, merged by position.

    Selected genotypes are read from the bred haplotypes. Neutral ones come from mutations that
    msprime adds to each chromosome's traced trees.
    """
    require_genealogy_memory(plan, all_chromosomes=False)
    rate = check_mutation_rate(plan, mutation_rate, all_chromosomes=False)
    _require_writable(plan, rate, path)
    # Under selection this runs the forward simulation, by `SelectedHistory.breed`.
    selected = find_selected_mutations(plan.sample)

    def write_chromosome(contig: str, index: int, forest: Forest) -> bool:
        """Return whether any of its trees is uncoalesced."""
        trees = simulate_mutations(plan, index, forest, rate)
        selected_positions = {
            mutation.position for mutation in selected if mutation.chromosome == index
        }
        records = _iter_neutral_records(trees, selected_positions)
        if selected:
            selected_records = _iter_selected_records(plan, selected, index)
            records = heapq.merge(records, selected_records, key=lambda record: record.position)
        for text in _iter_text(contig, records, plan.sample.get_carried_mask(index)):
            report_progress()
            file.write(encode(text))
        return has_uncoalesced_trees(plan, trees)

    lengths, is_uncoalesced = plan.chromosome_lengths, False
    with create_vcf(path, force) as (file, encode), trace_forests(plan) as forests:
        contigs = [f"##contig=<ID={name},length={length}>" for name, length in lengths.items()]
        file.write(encode(format_header(plan, f"mutation rate {rate:g}", contigs)))
        for chromosome in zip(lengths, plan.chromosome_indices, forests, strict=True):
            is_uncoalesced |= run_interruptibly(functools.partial(write_chromosome, *chromosome))
    if is_uncoalesced:
        warn_of_multiple_roots(plan)
