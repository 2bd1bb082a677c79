"""Selection on the founders' variants. The carriers of an allele become an option of the model."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from popsim.genealogies.founders.haplotypes import RealFounders
from popsim.genealogies.founders.options import FounderOptions
from popsim.genealogies.plan import GenealogyPlan
from popsim.io.founders.variants import ABSENT, MISSING, Variant
from popsim.model.chromosome_names import find_chromosome_index
from popsim.sources.resolution import AnySource, PedigreeArguments, resolve_source
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log

_MAX_LISTED_SAMPLES = 30


class _FounderRecord(NamedTuple):
    chromosome_index: int
    contig: str
    variant: Variant
    # [haplotype of the founders' generation]: an allele index, or ABSENT.
    alleles: Array

    def format_carriers(self, allele: int) -> str:
        """Return the carriers of `allele` in the form that `origin_alleles` takes."""
        return (ord("0") + (self.alleles == allele)).astype(np.uint8).tobytes().decode()


class _Locus(NamedTuple):
    chromosome_index: int
    position: int
    # Selects among the records of the position. If it is empty, all are selected.
    id: str = ""


def _parse_position(founders: RealFounders, text: str) -> _Locus | None:
    """Return the locus of CHROM:POS, or None if `text` is not that."""
    names = [chromosome.name for chromosome in founders.genome.chromosomes]
    match = re.fullmatch(r"(.+):(\d{1,18})", text)
    if match and (index := find_chromosome_index(names, match[1])) is not None:
        return _Locus(index, int(match[2]))
    return None


def _resolve_names(founders: RealFounders, names: list[str]) -> list[_Locus]:
    """Return the locus of each ID or CHROM:POS. The prefixes ID: and POS: restrict a name to one.

    All sites are scanned, since after a liftover an ID may spell another record's position.
    """
    files = founders.options.files
    contigs = founders.match_contigs(range(len(founders.genome.chromosomes)))
    ids = {name: name.removeprefix("ID:") for name in names if not name.startswith("POS:")}
    positions = {name: _parse_position(founders, name.removeprefix("POS:")) for name in names}
    requested = {*ids.values(), *(locus[:2] for locus in positions.values() if locus)}
    # By ID, or by chromosome index and position: the CHROM:POS of each matching locus.
    labels: dict[Any, dict[_Locus, str]] = {key: {} for key in requested}
    for record in files.iter_sites(contigs):
        if (index := contigs.get(record.CHROM)) is not None:
            position = record.start + 1
            for key in requested.intersection([(index, position), *(record.ID or "").split(";")]):
                labels[key][_Locus(index, position)] = f"{record.CHROM}:{position}"
    loci = []
    for name in names:
        by_id = labels[ids[name]] if name in ids else {}
        by_position = labels[locus[:2]] if (locus := positions[name]) else {}
        if not (by_id or by_position):
            raise PopsimError(
                f"{files} has no variant {name} on the genome's chromosomes. Give its ID, or its "
                "CHROM:POS as the file has them."
            )
        if len(by_id | by_position) > 1:
            choices = [f"POS:{label}" for label in (by_position | by_id).values()][:5]
            meaning = ", and the position of another" if by_position else ""
            raise PopsimError(
                f"{name} is the ID of a record at {' and at '.join(list(by_id.values())[:5])}"
                f"{meaning}. Choose with --selected-variant {' or '.join(choices)}."
            )
        loci.append(
            next(iter(by_position)) if by_position else next(iter(by_id))._replace(id=ids[name])
        )
    return loci


def _read_records(
    founders: RealFounders, sample: SampleSet, loci: list[_Locus]
) -> list[list[_FounderRecord]]:
    """Return the records of each locus. Reading ends at the last of them."""
    steps = founders.assignment.founder_table.steps
    founder_sample = sample._replace(steps=steps, individuals=np.arange(len(steps)))
    plan = GenealogyPlan(sample, sorted({locus.chromosome_index for locus in loci}), 1)
    records: list[list[_FounderRecord]] = [[] for _ in loci]
    with contextlib.closing(founders.iter_site_batches(plan)) as batches:
        for chromosome_index, contig, variants, _, alleles in batches:
            positions = np.array([variant.position for variant in variants])
            for locus, matches in zip(loci, records, strict=True):
                if locus.chromosome_index != chromosome_index:
                    continue
                for site in np.flatnonzero(positions == locus.position):
                    if not locus.id or locus.id in variants[site].id.split(";"):
                        row = alleles[site, founders.haplotype_indices]
                        row = np.where(
                            founder_sample.get_carried_mask(chromosome_index), row, ABSENT
                        )
                        matches.append(
                            _FounderRecord(chromosome_index, contig, variants[site], row)
                        )
            if all(records):
                break
    return records


def _iter_alleles(records: list[_FounderRecord]) -> Iterator[tuple[_FounderRecord, int, str]]:
    for record in records:
        for allele, text in enumerate([record.variant.ref, *record.variant.alts]):
            yield record, allele, text


def _choose_allele(
    name: str, requested_allele: str, records: list[_FounderRecord], founders: RealFounders
) -> tuple[_FounderRecord, int]:
    """Return the record and index of `requested_allele` or, if that is empty, of the only ALT."""
    alleles = list(_iter_alleles(records))
    matches = [
        (record, allele, text)
        for record, allele, text in alleles
        if (text.upper() == requested_allele.upper() if requested_allele else allele > 0)
    ]
    if len(matches) != 1:
        texts = list(dict.fromkeys(text for *_, text in alleles))
        suffix = ", in several records" if len(records) > 1 else ""
        raise PopsimError(
            f"{name} has the alleles {', '.join(texts)}{suffix}"
            f". Name one of a single record, as in --selected-variant {name}={texts[-1]}."
        )
    record, allele, text = matches[0]
    label = f"{record.contig}:{record.variant.position}"
    total_copies = np.sum(record.alleles != ABSENT)
    if not (copies := np.count_nonzero(record.alleles == allele)):
        raise PopsimError(f"none of the founders has the allele {text} at {label}")
    if len(uncalled := np.flatnonzero(record.alleles == MISSING)):
        samples = list(dict.fromkeys(founders.assignment.samples[index // 2] for index in uncalled))
        raise PopsimError(
            f"the selected variant {label} has no usable call in {len(samples):,} of the founders' "
            f"samples ({', '.join(samples[:_MAX_LISTED_SAMPLES])}), so their fitness is unknown. "
            "Impute those calls, or list the other samples in --founder-samples. For an unphased "
            "heterozygote, give --unphased random."
        )
    log.info(
        "Selection is on %s at %s, at %.4g in the founders.", text, label, copies / total_copies
    )
    return record, allele


def _build_selection_options(founders: RealFounders, sample: SampleSet) -> dict[str, Any]:
    names, requested_alleles = zip(
        *(argument.partition("=")[::2] for argument in founders.options.selected), strict=True
    )
    records = _read_records(founders, sample, _resolve_names(founders, list(names)))
    chosen = [
        _choose_allele(*arguments, founders)
        for arguments in zip(names, requested_alleles, records, strict=True)
    ]
    chromosomes = founders.genome.chromosomes
    for (chromosome_index, contig, variant, _), _ in chosen:
        if variant.position > chromosomes[chromosome_index].length:
            raise PopsimError(
                f"the selected variant {contig}:{variant.position} lies beyond the end of the map. "
                "Give the whole length, with --sequence-length "
                f"{chromosomes[chromosome_index].name}=BASES."
            )
    return {
        "selected_site": [
            f"{chromosomes[record.chromosome_index].name}:{record.variant.position - 1}"
            for record, _ in chosen
        ],
        "origin": f"{sample.generations}g",
        "origin_alleles": [record.format_carriers(allele) for record, allele in chosen],
    }


def _require_same_alleles(founders: RealFounders, sample: SampleSet) -> None:
    """Raise `PopsimError` if the population was bred from other founder alleles than these."""
    sites = [site for site in sample.ancestry.model.natural_selection.sites if site.carriers]
    positions: list[Any] = [site.position for site in sites]
    loci = [_Locus(chromosome_index, base + 1) for chromosome_index, base in positions]
    site_records = _read_records(founders, sample, loci) if sites else []
    for site, locus, records in zip(sites, loci, site_records, strict=True):
        name = f"{founders.genome.chromosomes[locus.chromosome_index].name}:{locus.position}"
        carrier_strings = {
            record.format_carriers(allele) for record, allele, _ in _iter_alleles(records)
        }
        if site.origin != sample.generations or site.carriers not in carrier_strings:
            raise PopsimError(
                f"the population was bred from other alleles at {name} than these founders have. "
                "Give the same --founders, --generations and options for them as it was bred with."
            )


def attach_founders(
    founder_options: FounderOptions,
    sample: SampleSet,
    options: Mapping[str, Any],
    source: AnySource,
    arguments: PedigreeArguments,
) -> tuple[SampleSet, RealFounders]:
    """Return the sample under the full model, and its founders.

    `sample` comes from the model of `get_neutral_options`, which has the same individuals and the
    same assignment.
    """
    founders = RealFounders(founder_options, sample)
    if not founder_options.selected:
        _require_same_alleles(founders, sample)
        return sample, founders
    if not sample.population_depth:
        raise PopsimError("nothing selects within your own pedigree, whose parents are given")
    full_options = dict(options) | _build_selection_options(founders, sample)
    ancestry = resolve_source(source, sample.seed, arguments, full_options)
    return sample._replace(ancestry=ancestry), founders
