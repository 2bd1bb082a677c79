"""The options for founders from a VCF, validated once for every command that takes them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from popsim.io.founders.samples import SampleTable
from popsim.io.founders.variants import VariantFiles
from popsim.io.storage.outputs import check_output
from popsim.io.storage.tables import CSV_EXTENSIONS
from popsim.model.genetic_map import MAX_CHROMOSOMES
from popsim.model.options import format_flag, list_part_options
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import PathLike, parse_choice, parse_path, to_list

Files = PathLike | Sequence[PathLike]

_ASSIGN_CHOICES = ("ids", "rest", "random", "repeat")
_UNPHASED_CHOICES = ("missing", "random")
_LENGTH_OPTIONS = {"sequence_length", "genetic_map"}
# The model options that are derived from a selected variant.
_DERIVED_OPTIONS = ("selected_site", "origin", "origin_frequency", "origin_alleles", "since")


class FounderOptions(NamedTuple):
    """The validated options, as returned by `parse_founder_options`."""

    files: VariantFiles
    samples: SampleTable | None
    assign: str | None
    # How to treat an unphased heterozygote, or None to reject it.
    unphased: str | None
    inbred: bool
    sheet: Path | None
    selected: list[str]

    @property
    def inputs(self) -> list[Any]:
        """The values that may name input files, which no output may overwrite."""
        table = self.samples if isinstance(self.samples, str | os.PathLike) else None
        return [*self.files.paths, table]

    def add_contig_lengths(
        self, source: object, past: object, options: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return the model `options`, with the header's contig lengths if they have only a rate."""
        explicit_names = {name for name, value in options.items() if value is not None}
        explicit_names.update(
            name
            for model in (source, past)
            for name in _LENGTH_OPTIONS
            if getattr(model, name, None) is not None
        )
        if "recombination_rate" not in explicit_names or explicit_names & _LENGTH_OPTIONS:
            return dict(options)
        return dict(options) | {"sequence_length": self._get_header_lengths()}

    def _get_header_lengths(self) -> dict[str, int | None]:
        """Return the lengths of all contigs or, if those are no genome, of those with records."""
        files, lengths = self.files, self.files.header.get_contig_lengths()
        if 0 < len(lengths) <= MAX_CHROMOSOMES and all(lengths.values()):
            return lengths
        lengths = {contig: lengths.get(contig) for contig in files.recorded_contigs}
        if not lengths:
            raise PopsimError(f"{files} has no records")
        if unknown := [contig for contig, length in lengths.items() if not length]:
            cause, example = f"has no ##contig line with the length of {unknown[0]}", unknown[0]
        elif len(lengths) > MAX_CHROMOSOMES:
            cause = f"has records on {len(lengths):,} contigs, and the limit is {MAX_CHROMOSOMES:,}"
            example = next(iter(lengths))
        else:
            return lengths
        raise PopsimError(
            f"{files} {cause}. Give the chromosomes with --sequence-length {example}=BASES,…, or "
            "give a --genetic-map."
        )

    def get_neutral_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return `options` without selection, if the carriers of selected variants are unknown."""
        if not self.selected:
            return dict(options)
        if conflicts := [name for name in _DERIVED_OPTIONS if options.get(name) is not None]:
            raise PopsimError(
                "--selected-variant says where the allele is and who has it, so leave out "
                + format_flag(conflicts[0])
            )
        if options.get("selection") is None:
            raise PopsimError(
                "--selected-variant needs a model with a coefficient, such as --selection 0.1. A "
                "population's file has its own selected sites."
            )
        selection_options = {*list_part_options("selection"), "checkpoints"}
        return {name: value for name, value in options.items() if name not in selection_options}

    def check_sheet(self, force: bool, outputs: Sequence[PathLike | None], *inputs: object) -> None:
        """Raise `PopsimError` if the founder sheet would overwrite an input or another output."""
        if self.sheet is None:
            return
        if self.sheet.resolve() in [
            parse_path("--output", output).resolve() for output in outputs if output
        ]:
            raise PopsimError(f"the founder sheet and another output are both {self.sheet}")
        check_output(self.sheet, CSV_EXTENSIONS, force, *inputs, *self.inputs)


def parse_founder_options(
    founders: Files | None,
    founder_samples: SampleTable | None,
    assign: str | None,
    unphased: str | None,
    inbred_founders: bool,
    founder_sheet: PathLike | None,
    selected_variant: str | Sequence[str] | None,
) -> FounderOptions | None:
    """Validate the public arguments. Return None if there are no `founders`."""
    if founders is None:
        dependent_options: dict[str, Any] = {
            "founder_samples": founder_samples,
            "assign": assign,
            "unphased": unphased,
        }
        dependent_options |= {"founder_sheet": founder_sheet, "selected_variant": selected_variant}
        for name, value in dependent_options.items():
            if value is not None:
                raise PopsimError(f"{format_flag(name)} needs the VCF of --founders")
        return None
    names = [founders] if isinstance(founders, str | os.PathLike) else to_list(founders)
    if not names:
        raise PopsimError("--founders names no file")
    if unphased is not None or inbred_founders:
        unphased = parse_choice("--unphased", unphased or "missing", _UNPHASED_CHOICES)
    return FounderOptions(
        VariantFiles([parse_path("--founders", name) for name in names]),
        founder_samples,
        None if assign is None else parse_choice("--assign", assign, _ASSIGN_CHOICES),
        unphased,
        bool(inbred_founders),
        None if founder_sheet is None else parse_path("--founder-sheet", founder_sheet),
        []
        if selected_variant is None
        else [str(raw_value).strip() for raw_value in to_list(selected_variant)],
    )
