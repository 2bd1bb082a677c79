"""Conversion of a VCF's calls to founder haplotypes: the rules for contigs, phase and ploidy."""

from collections import Counter
from collections.abc import Collection, Generator
from typing import NamedTuple, NoReturn

import numpy as np

from popsim.engine.rng import derive_key
from popsim.genealogies.founders.assignment import SampleAssignment, assign_samples
from popsim.genealogies.founders.founder_table import build_founder_table
from popsim.genealogies.founders.options import FounderOptions
from popsim.genealogies.founders.phasing import (
    ChromosomePhaser,
    separate_split_alleles,
    swap_alleles,
)
from popsim.genealogies.plan import GenealogyPlan
from popsim.io.founders.phase_sets import UNNAMED_SET
from popsim.io.founders.variants import ABSENT, MISSING, Calls, Variant
from popsim.io.storage.tables import write_csv
from popsim.model.chromosome_names import match_chromosome_names
from popsim.model.chromosomes import ChromosomalGenome
from popsim.sources.id_hashing import hash_ids
from popsim.sources.sampling import SampleSet
from popsim.utils.arrays import Array, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log, track_progress, warn_unused

_VALUES_PER_BATCH = 2**20
# Tests lower this, so that a small file spans several batches.
MAX_BATCH_SITES = 4096
_PHASE_KEY_INDEX = 2
# A site beyond this multiple of a map's length suggests another assembly.
_MAX_POSITION_RATIO = 1.1
# The warnings that are logged after reading, with the number of affected calls or sites.
_WARNINGS = {
    "missing": "{} of the founders' calls are missing. So is every call that descends from one.",
    "unphased missing": "{} unphased heterozygous calls were taken as missing. With --unphased "
    "random they get a random phase.",
    "unphased random": "{} unphased heterozygous calls got a random phase, site by site.",
    "phase sets missing": "{} heterozygous calls outside their sample's first phase set were taken "
    "as missing. With --unphased random each set gets a random phase.",
    "phase sets random": "{} heterozygous calls got a random phase, phase set by phase set.",
    "first": "{} phased calls of the inbred founders are heterozygous. Each line is its sample's "
    "first haplotype.",
    "haploid": "{} heterozygous calls of founders that have one copy were taken as missing.",
    "beyond": "{} sites lie beyond the end of their chromosome's map, and have no crossovers "
    "between them.",
}


class SiteBatch(NamedTuple):
    """Consecutive sites of one chromosome."""

    # The chromosome's index in the genome, and its name in the VCF.
    chromosome_index: int
    contig: str
    variants: list[Variant]
    # [site]: the zero-based position on the chromosome.
    bases: Integers
    # [site, founder haplotype]: an allele index, or MISSING.
    alleles: Array


class RealFounders:
    """The founders' haplotypes in a VCF, indexed as 2·sample + slot among the assigned samples."""

    def __init__(self, options: FounderOptions, sample: SampleSet) -> None:
        if not isinstance(genome := sample.ancestry.model.genome, ChromosomalGenome):
            raise PopsimError(
                "--founders needs chromosomes. Give a --genetic-map, or a --recombination-rate."
            )
        self.options, self.genome = options, genome
        founder_table = build_founder_table(sample)
        # An inbred line has one X whichever its sex.
        needs_sexes = not options.inbred and any(
            chromosome.inheritance_mode.is_sex_linked for chromosome in genome.chromosomes
        )
        self.assignment: SampleAssignment = assign_samples(
            options, founder_table, sample.ancestry.seed, needs_sexes
        )
        names = np.array(self.assignment.samples, object)[founder_table.is_needed]
        self._sample_names, self._sample_indices = np.unique(names, return_inverse=True)
        self._phase_keys = derive_key(
            derive_key(self.assignment.key, _PHASE_KEY_INDEX), hash_ids(self._sample_names.tolist())
        )
        sources = founder_table.sources[founder_table.is_needed]
        # Maps the source of a tract to the index of its haplotype.
        self.haplotype_indices = np.full(founder_table.sources.max() + 1, -1)
        haplotypes = 2 * self._sample_indices[:, None] + (0, 1)
        self.haplotype_indices[sources[sources >= 0]] = haplotypes[sources >= 0]
        self.haplotype_count = 2 * len(self._sample_names)
        self._chromosome_names = [chromosome.name for chromosome in genome.chromosomes]
        self._warning_counts: Counter[str] = Counter()

    def match_contigs(self, chromosome_indices: Collection[int]) -> dict[str, int]:
        """Return the chromosome index of each contig that is one of `chromosome_indices`.

        If the header does not declare them all, the records are scanned for their names.
        """
        files = self.options.files

        def select_contigs(contigs: Collection[str]) -> dict[str, int]:
            matches = match_chromosome_names(self._chromosome_names, contigs).items()
            return {contig: index for contig, index in matches if index in chromosome_indices}

        matches = select_contigs(files.header.get_declarations("contig"))
        if set(matches.values()) != set(chromosome_indices) or files.has_undeclared_first_contig():
            return select_contigs(files.recorded_contigs)
        return matches

    def write_sheet(self, force: bool) -> None:
        if path := self.options.sheet:
            founders, samples = np.array(
                list(self.assignment.get_samples_by_founder().items()), object
            ).T
            write_csv(path, {"founder": founders, "sample": samples}, force)

    def _count_copies(self, chromosome_index: int) -> Integers:
        """Return, per sample, the maximum copy number of this chromosome among its founders."""
        founder_table = self.assignment.founder_table
        mode = self.genome.chromosomes[chromosome_index].inheritance_mode
        sexes, (female, male) = founder_table.sexes[founder_table.is_needed], map(len, mode.slots)
        founder_copies = np.select([sexes == "F", sexes == "M"], [female, male], max(female, male))
        copies = np.zeros(len(self._sample_names), np.int64)
        np.maximum.at(copies, self._sample_indices, founder_copies)
        return copies

    def _reject_call(self, calls: Calls, is_invalid: Array, cause: str) -> NoReturn:
        site, sample = np.argwhere(is_invalid)[0]
        label = f"{calls.contig}:{calls.variants[site].position}"
        raise PopsimError(
            f"{calls.path}: the call of {self._sample_names[sample]} at {label} {cause}"
        )

    def _count_warning(self, warning: str, mask: Array) -> bool:
        """Count the true entries of `mask` towards `warning`, and return whether there are any."""
        self._warning_counts[warning] += (count := int(np.count_nonzero(mask)))
        return count > 0

    def _resolve_alleles(
        self, calls: Calls, phaser: ChromosomePhaser, positions: Integers, copies: Integers
    ) -> Array:
        """Return [site, founder haplotype] alleles, after the rules for phase and ploidy."""
        first, second, is_phased = np.moveaxis(calls.genotypes, 2, 0).copy()
        alt_counts = np.array([len(variant.alts) for variant in calls.variants], np.int16)
        if (is_invalid := np.maximum(first, second) > alt_counts[:, None]).any():
            self._reject_call(calls, is_invalid, "has an allele that ALT does not list")
        inbred = self.options.inbred
        if (is_haploid := second < MISSING).any():
            if not inbred and (is_invalid := is_haploid & (first >= 0) & (copies == 2)).any():
                cause = "Check its sex and --inheritance, or for lines give --inbred-founders."
                self._reject_call(
                    calls, is_invalid, f"is haploid, and its founder has two copies. {cause}"
                )
            first[first == ABSENT] = MISSING
            second[is_haploid] = first[is_haploid]
        is_called = np.minimum(first, second) >= 0
        self._count_warning("missing", ~is_called & (copies > 0))
        is_heterozygous = first != second
        is_dropped = is_heterozygous & (copies < 2)
        self._count_warning("haploid", is_dropped & is_called & (copies == 1))
        unphased = is_heterozygous & ~is_dropped & (is_phased == 0)
        phased = is_heterozygous & ~is_dropped & ~unphased
        in_later_set = phaser.find_later_sets(phased, calls.phase_sets)
        if inbred:
            self._count_warning("first", phased & is_called & ~in_later_set)
        if self.options.unphased is None and in_later_set.any():
            self._reject_call(
                calls,
                in_later_set,
                "begins a second phase set (PS, PSL or PID), so it has no phase relative to the "
                "calls before it. Phase whole chromosomes; or give --unphased random for a random "
                "phase between sets, or --unphased missing to keep only the first set.",
            )
        if self.options.unphased is None and (is_invalid := unphased & is_called).any():
            self._reject_call(
                calls,
                is_invalid,
                "is heterozygous and has no phase. Phase the file; or give --unphased missing or "
                "--unphased random; or for inbred lines, --inbred-founders.",
            )
        self._count_warning(f"unphased {self.options.unphased}", unphased & is_called)
        self._count_warning(f"phase sets {self.options.unphased}", in_later_set & is_called)
        if self.options.unphased == "random":
            phase_sets = np.array(UNNAMED_SET) if calls.phase_sets is None else calls.phase_sets
            swaps = phaser.draw_swaps(unphased, positions[:, None])
            swap_alleles(first, second, swaps | phaser.draw_swaps(in_later_set, phase_sets))
            separate_split_alleles(first, second, unphased, positions)
        else:
            is_dropped |= unphased | in_later_set
        first[is_dropped] = second[is_dropped] = MISSING
        return np.stack([first, first if inbred else second], axis=2).reshape(len(first), -1)

    def _validate_positions(
        self, calls: Calls, chromosome_index: int, positions: Integers, previous_position: int
    ) -> Integers:
        """Check the one-based `positions`, and return them zero-based and clipped to the map."""
        if len(descents := np.flatnonzero(np.diff(positions, prepend=previous_position) < 0)):
            raise PopsimError(
                f"{calls.path} is not sorted, at {calls.contig}:{positions[descents[0]]}. "
                "Sort it with `bcftools sort`."
            )
        chromosome = self.genome.chromosomes[chromosome_index]
        # A map that ends at a marker gives that marker's POS as its length.
        if self._count_warning("beyond", is_beyond_end := positions > chromosome.length) and (
            not self.genome.has_map
        ):
            raise PopsimError(
                f"{calls.path} has a site at {calls.contig}:{positions[is_beyond_end][0]}, "
                f"beyond the chromosome's --sequence-length of {chromosome.length:,}"
            )
        if positions[-1] > _MAX_POSITION_RATIO * chromosome.length:
            raise PopsimError(
                f"{calls.path} has a site at {calls.contig}:{positions[-1]}, far beyond the end of "
                f"the map at {chromosome.length:,}. Check that both are of one assembly. If so, "
                f"give the whole length, with --sequence-length {chromosome.name}=BASES."
            )
        return (positions - 1).clip(0, chromosome.length - 1)

    def iter_site_batches(
        self, plan: GenealogyPlan, values_per_site: int = 1
    ) -> Generator[SiteBatch]:
        """Yield the sites on the chromosomes of `plan`, in file order.

        `values_per_site` is the size of the caller's output for one site, and limits the batch
        size.
        """
        files, skipped_contigs, seen = self.options.files, dict[str, None](), dict[int, str]()
        site_limit = _VALUES_PER_BATCH // max(values_per_site, len(self._sample_names))
        indices_by_contig = self.match_contigs(plan.chromosome_indices)
        self._warning_counts.clear()
        contig, previous_position = None, 0
        with track_progress(files.size / 1e6, "MB of the founders' genotypes") as advance:
            batch_size = max(1, min(site_limit, MAX_BATCH_SITES))
            for calls in files.iter_calls(
                self._sample_names.tolist(), indices_by_contig, skipped_contigs, batch_size, advance
            ):
                chromosome_index = indices_by_contig[calls.contig]
                if calls.contig != contig:
                    if chromosome_index in seen:
                        raise PopsimError(
                            f"{calls.path} comes back to chromosome {calls.contig} after others. "
                            "Sort it with `bcftools sort`."
                        )
                    contig, previous_position, seen[chromosome_index] = (
                        calls.contig,
                        0,
                        calls.contig,
                    )
                    copies = self._count_copies(chromosome_index)
                    phaser = ChromosomePhaser(self._phase_keys, chromosome_index)
                positions = np.array([variant.position for variant in calls.variants])
                bases = self._validate_positions(
                    calls, chromosome_index, positions, previous_position
                )
                previous_position = positions[-1]
                alleles = self._resolve_alleles(calls, phaser, positions, copies)
                yield SiteBatch(chromosome_index, contig, calls.variants, bases, alleles)
        self._report_warnings(plan, skipped_contigs, set(seen))

    def _report_warnings(
        self, plan: GenealogyPlan, skipped_contigs: Collection[str], seen: set[int]
    ) -> None:
        files, names = self.options.files, self._chromosome_names
        matches = match_chromosome_names(names, skipped_contigs)
        for contig, index in matches.items():
            if index in plan.chromosome_indices:
                raise PopsimError(
                    f"{files} has records on {contig}, which its ##contig lines spell differently. "
                    "Correct or remove those lines."
                )
        unmapped = [contig for contig in skipped_contigs if contig not in matches]
        if not seen:
            hint = (
                f" It has {_format_contigs(unmapped)}. Give both the same names."
                if unmapped
                else ""
            )
            raise PopsimError(
                f"{files} has no site on {_format_contigs(list(plan.chromosome_lengths))}.{hint}"
            )
        if unmapped:
            warn_unused(
                f"the sites on {_format_contigs(unmapped)}", "the genome has no such chromosome."
            )
        if empty_chromosomes := [
            names[chromosome_index]
            for chromosome_index in plan.chromosome_indices
            if chromosome_index not in seen
        ]:
            log.warning("%s has no site on %s.", files, _format_contigs(empty_chromosomes))
        for warning, count in self._warning_counts.items():
            if count:
                log.warning("%s", _WARNINGS[warning].format(f"{count:,}"))


def _format_contigs(names: list[str]) -> str:
    listed = ", ".join(names[:5])
    if len(names) > 5:
        listed += f" and {len(names) - 5:,} more"
    return f"the contigs {listed}" if len(names) > 1 else f"the contig {listed}"
