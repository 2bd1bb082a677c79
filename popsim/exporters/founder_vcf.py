"""A sample's genotypes at the sites of real founders, as VCF."""

import contextlib
import json
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from popsim.exporters.vcf import create_vcf, format_header, format_info
from popsim.genealogies.founders.descendants import (
    FounderTracts,
    gather_sample_alleles,
    iter_inherited_sites,
)
from popsim.genealogies.founders.haplotypes import RealFounders, SiteBatch
from popsim.genealogies.plan import GenealogyPlan
from popsim.genealogies.selected_mutations import (
    ANCESTRAL_ALLELE,
    find_selected_mutations,
    group_by_position,
)
from popsim.io.founders.variants import ABSENT, ALLELE_INFO, MISSING, Variant
from popsim.utils.arrays import Array, Integers
from popsim.utils.jit import inline, kernel
from popsim.utils.parallel import map_in_order

_TAB, _NEWLINE, _DOT, _ZERO, _BAR = b"\t\n.0|"
_MAX_LISTED_FOUNDERS = 10_000


class _NewMutation(NamedTuple):
    """A selected mutation of the model, which the founders' file does not have."""

    variant: Variant
    # int64 [carrier]: the sample's haplotypes that have it.
    carriers: Integers


@inline
def _write_allele(allele: int, text: Array, start: int) -> int:
    """Write `allele` in decimal, or a dot if it is negative. Return the offset after it."""
    if allele < 0:
        text[start] = _DOT
        return start + 1
    stop, quotient = start + 1, allele // 10
    while quotient:
        stop, quotient = stop + 1, quotient // 10
    for offset in range(stop - 1, start - 1, -1):
        text[offset], allele = _ZERO + allele % 10, allele // 10
    return stop


@kernel
def _write_lines(prefixes: Array, alleles: Array, is_simple: Array, text: Array) -> int:
    """Write each line of `prefixes`, followed by a site's calls. Return the length of the text.

    `prefixes` and `text` are uint8, and `alleles` is [site, haplotype]. A simple site has only
    diploid calls whose alleles are one digit.
    """
    offset = prefix_offset = 0
    for site in range(len(alleles)):
        while prefixes[prefix_offset] != _NEWLINE:
            text[offset] = prefixes[prefix_offset]
            offset, prefix_offset = offset + 1, prefix_offset + 1
        prefix_offset, site_alleles = prefix_offset + 1, alleles[site]
        if is_simple[site]:
            line = text[offset:]
            for k in range(len(site_alleles) // 2):
                line[4 * k], line[4 * k + 1] = _TAB, _ZERO + site_alleles[2 * k]
                line[4 * k + 2], line[4 * k + 3] = _BAR, _ZERO + site_alleles[2 * k + 1]
            offset += 2 * len(site_alleles)
        else:
            for k in range(len(site_alleles) // 2):
                first, second, text[offset] = site_alleles[2 * k], site_alleles[2 * k + 1], _TAB
                if first == ABSENT or second == ABSENT:
                    offset = _write_allele(max(first, second), text, offset + 1)
                    continue
                # PLINK rejects a call of which half is missing.
                is_missing = first == MISSING or second == MISSING
                offset = _write_allele(MISSING if is_missing else first, text, offset + 1)
                text[offset] = _BAR
                offset = _write_allele(MISSING if is_missing else second, text, offset + 1)
        text[offset] = _NEWLINE
        offset += 1
    return offset


def _format_sites(contig: str, variants: list[Variant], alleles: Array) -> bytes:
    prefixes = "".join(
        f"{contig}\t{position}\t{name}\t{ref}\t{','.join(alts) or '.'}\t.\t{filters}\t{info}\tGT\n"
        for position, name, ref, alts, filters, info in variants
    ).encode()
    max_alleles = alleles.max(axis=1)
    is_simple = (max_alleles < 10) & (alleles.min(axis=1) >= 0)
    max_digits = len(str(max(0, max_alleles.max())))
    text = np.empty(len(prefixes) + alleles.size * (1 + max_digits), np.uint8)
    length = _write_lines(np.frombuffer(prefixes, np.uint8), alleles, is_simple, text)
    return text[:length].tobytes()


def _format_batch(batch: SiteBatch, tracts: FounderTracts, mutations: list[_NewMutation]) -> bytes:
    """Return the lines of the founders' sites in `batch`, merged with `mutations` by position."""
    variants, alleles = batch.variants, gather_sample_alleles(batch, tracts)
    if mutations:
        new_rows = np.tile(np.where(alleles[0] == ABSENT, alleles[0], 0), (len(mutations), 1))
        for row, (_, carriers) in zip(new_rows, mutations, strict=True):
            row[carriers] += row[carriers] == 0
        variants = variants + [mutation.variant for mutation in mutations]
        order = sorted(range(len(variants)), key=lambda index: variants[index].position)
        variants, alleles = [variants[index] for index in order], np.r_[alleles, new_rows][order]
    return _format_sites(batch.contig, variants, alleles)


def _attach_new_mutations(
    plan: GenealogyPlan, batches: Iterator[tuple[SiteBatch, FounderTracts]]
) -> Iterator[tuple[SiteBatch, FounderTracts, list[_NewMutation]]]:
    """Yield each batch with the new mutations up to its last site, or its chromosome's end."""
    ancestry = plan.sample.ancestry
    # The founders' file already has the selected sites whose carriers came from it.
    founder_sites = {
        site.position for site in ancestry.model.natural_selection.sites if site.carriers
    }
    mutations = [
        mutation
        for mutation in find_selected_mutations(plan.sample)
        if (mutation.chromosome, mutation.position) not in founder_sites
    ]
    chromosome_index, pending = -1, deque[_NewMutation]()
    upcoming: tuple[SiteBatch, FounderTracts] | None = next(batches)
    while upcoming:
        (batch, tracts), upcoming = upcoming, next(batches, None)
        if batch.chromosome_index != chromosome_index:
            chromosome_index = batch.chromosome_index
            for position, site_mutations in group_by_position(mutations, chromosome_index):
                for allele, mutation in site_mutations:
                    info = format_info(mutation, ancestry.deme_names)
                    variant = Variant(position + 1, ".", ANCESTRAL_ALLELE, [allele], "PASS", info)
                    pending.append(_NewMutation(variant, mutation.carriers))
        is_last = upcoming is None or upcoming[0].chromosome_index != chromosome_index
        max_position, batch_mutations = math.inf if is_last else batch.variants[-1].position, []
        while pending and pending[0].variant.position <= max_position:
            batch_mutations.append(pending.popleft())
        yield batch, tracts, batch_mutations


def _quote_name(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _build_declarations(plan: GenealogyPlan, founders: RealFounders) -> list[str]:
    """Return the header lines that the founders' sites need, and each founder's sample."""
    # This may add to the header, so it comes first.
    contigs = founders.match_contigs(plan.chromosome_indices)
    get_declarations = founders.options.files.header.get_declarations
    declarations = [
        *(line for name, line in get_declarations("FILTER").items() if name != "PASS"),
        *(line for name, line in get_declarations("contig").items() if name in contigs),
        *get_declarations("ALT").values(),
        *(line for name, line in get_declarations("INFO").items() if name in ALLELE_INFO),
    ]
    lines = [declaration.format_line() for declaration in declarations]
    if len(samples := founders.assignment.get_samples_by_founder()) <= _MAX_LISTED_FOUNDERS:
        lines += [
            f"##popsim_founder={_quote_name(founder)} is {_quote_name(sample)}"
            for founder, sample in samples.items()
        ]
    return lines


def write_founder_vcf(plan: GenealogyPlan, founders: RealFounders, path: Path, force: bool) -> None:
    """Write the sample's VCF. This thread reads the founders, and others format and compress."""
    options = founders.options
    site_origin = f"{'inbred founders' if options.inbred else 'founders'} from {options.files}"
    if options.unphased:
        site_origin += f", unphased {options.unphased}"
    batches = iter_inherited_sites(founders, plan, plan.haplotype_count // 2)
    with create_vcf(path, force) as (file, encode), contextlib.closing(batches):
        file.write(encode(format_header(plan, site_origin, _build_declarations(plan, founders))))
        tasks = _attach_new_mutations(plan, batches)
        file.writelines(
            map_in_order(lambda task: encode(_format_batch(*task)), tasks, plan.threads)
        )
