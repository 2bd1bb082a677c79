"""The model's options, declared once for Python, the command line and experiment files.

The types are those that a user may pass. `ParsedModel` has the types after parsing. This module
imports neither NumPy nor Numba, because `popsim --help` reads it.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, split_by_sex

if TYPE_CHECKING:
    import demes
    import msprime
    import stdpopsim

    from popsim.model.regions import Regions

# Every number may also be the text that the command line takes, such as "1e6" or "1/(2N)".
type Number = float | str | Fraction
type OneOrMany[T] = T | Iterable[T]
# A mapping is by chromosome name, by deme name, or by sex with the keys "female" and "male".
type NumberTable = OneOrMany[Number] | Mapping[str, NumberTable]
type SiteValues = OneOrMany[Number | Mapping[str, Number]]
type Positions = OneOrMany[Number | tuple[str | int, Number]]
type DemographyInput = PathLike | Mapping[str, Any] | demes.Graph | msprime.Demography
type GeneticMapInput = OneOrMany[PathLike | msprime.RateMap] | Mapping[str, Any]
type DfeInput = PathLike | OneOrMany[str | Mapping[str, Any]] | stdpopsim.DFE
type RegionsInput = PathLike | Iterable[Any] | Regions | stdpopsim.Annotation

_POPULATION_GROUP = "one population of the model"


class ModelOptions(TypedDict, total=False):
    """The keywords of `Model`. None is equivalent to omitting a keyword."""

    population_size: Annotated[
        Number | None, Option("N", "diploid individuals", "demography", short_flag="-N")
    ]
    demography: Annotated[
        DemographyInput | None,
        Option("F.yaml", "a Demes file, in place of -N", "demography", is_file=True),
    ]

    selfing: Annotated[
        Number | None, Option("S", "probability that a child has one parent (default 0)", "mating")
    ]
    cloning: Annotated[
        Number | None,
        Option("C", "probability that a child copies one parent (default 0)", "mating"),
    ]
    mating: Annotated[
        str | None, Option("SYSTEM", "selfing (default), two-sexes or monogamy", "mating")
    ]
    male_share: Annotated[
        Number | None, Option("SHARE", "with two sexes, the males' share (default 1/2)", "mating")
    ]
    family_share: Annotated[
        Number | None,
        Option(
            "PSI", "the share of a deme that one pair has as children in a big generation", "mating"
        ),
    ]
    family_chance: Annotated[
        Number | None, Option("P", "probability that a deme's generation is big", "mating")
    ]
    family_generations: Annotated[
        OneOrMany[Number] | None,
        Option(
            "G1,G2",
            "the generations in which big families are born, in place of a chance",
            "mating",
        ),
    ]

    recombination: Annotated[
        NumberTable | None,
        Option(
            "R",
            "probability of a switch between neighbouring loci (default 1/2); R1,R2,… gives one "
            "for each interval, and female=R1,male=R2 for each sex",
            "genome",
        ),
    ]
    loci: Annotated[Number | None, Option("L", "number of loci (default 2)", "genome")]
    sequence_length: Annotated[
        NumberTable | None,
        Option(
            "L1,L2",
            "chromosomes' lengths in bases, in place of --loci; 2L=L1,3R=L2 names them",
            "genome",
        ),
    ]
    recombination_rate: Annotated[
        NumberTable | None,
        Option(
            "RATE",
            "crossovers per base and generation, such as 1e-8, or one a chromosome; "
            "female=R1,male=R2 by sex",
            "genome",
        ),
    ]
    genetic_map: Annotated[
        GeneticMapInput | None,
        Option(
            "MAP",
            "files of markers or windows, such as HapMap, PLINK, Marey or BED maps, in place of a "
            "rate and lengths; female=F,male=M by sex; NAME=FILE names a chromosome",
            "genome",
            is_variadic=True,
            is_file=True,
        ),
    ]
    map_units: Annotated[
        str | None, Option("UNIT", "cM or Morgans, where a map's file leaves doubt", "genome")
    ]
    map_columns: Annotated[
        OneOrMany[str | int] | Mapping[str, str | int] | None,
        Option(
            "CHR,POS,CM",
            "a map's columns, by name or number; or any of chr=, bp=, kb=, Mb=, start=, midpoint=,"
            " end=, cM=, rate=, female_cM=, male_cM=, sex= and valid=",
            "genome",
        ),
    ]
    map_allow: Annotated[
        OneOrMany[str] | None,
        Option(
            "CASES",
            "improbable maps to accept: any of zero-cm, steep-start, joins, one-sex",
            "genome",
        ),
    ]
    inheritance: Annotated[
        OneOrMany[str] | Mapping[str, str] | None,
        Option(
            "chrX=X,chrM=maternal",
            "autosome, X, Y, Z, W, maternal or paternal, for all or by chromosome (default: names, "
            "by which X, Y, Z, W and MT are what they are called, and the others autosomes)",
            "genome",
        ),
    ]
    interference: Annotated[
        NumberTable | PathLike | None,
        Option(
            "NU[,P]",
            "crossover interference, by the gamma shape and the share that escapes it; "
            "female=…,male=… by sex; or a file as for ped-sim",
            "genome",
            is_file=True,
        ),
    ]
    positions: Annotated[
        Positions | None,
        Option(
            "1:B1,1:B2",
            "the loci, as chromosome:base from base 0 (default: both ends of the first chromosome)",
            "genome",
        ),
    ]

    selection: Annotated[
        SiteValues | None,
        Option(
            "A",
            "an allele's coefficient, for fitnesses 1, 1 + ha and 1 + a; A1,A2 for several sites; "
            "A=0.02,B=-0.01 by deme, with 0 in the others",
            "selection",
        ),
    ]
    dominance: Annotated[
        SiteValues | None,
        Option("H", "the dominance h, given like --selection (default 1/2)", "selection"),
    ]
    selected_site: Annotated[
        Positions | None,
        Option(
            "1:B",
            "the allele's position, or a locus's number (default: locus 0); may be a list",
            "selection",
        ),
    ]
    origin: Annotated[
        OneOrMany[Number] | None,
        Option(
            "G",
            "how many generations ago the allele arose, in one copy; A@G names the deme",
            "selection",
        ),
    ]
    origin_frequency: Annotated[
        OneOrMany[Number | None] | None,
        Option("P", "the allele's frequency at its origin, in place of one copy", "selection"),
    ]
    origin_alleles: Annotated[
        OneOrMany[str] | None,
        Option("0110…", "or else who has it then: a digit for each haplotype", "selection"),
    ]
    selection_from: Annotated[
        Number | None,
        Option(
            "G",
            "the allele is neutral before this generation, in which mutations from --dfe begin "
            "(default for those: see --dfe-burn-in)",
            "selection",
        ),
    ]
    final_frequency: Annotated[
        OneOrMany[Number] | None,
        Option(
            "MIN[,MAX]",
            "try again until each allele has such a frequency in the present",
            "selection",
        ),
    ]
    since: Annotated[
        Number | None,
        Option(
            "G",
            "in place of --origin: G generations ago the allele fixed, or first reached the MIN of "
            "--final-frequency",
            "selection",
        ),
    ]
    dfe: Annotated[
        DfeInput | None,
        Option(
            "EFFECTS",
            "the coefficients of new mutations: fixed:-0.05, exponential:MEAN, gamma:MEAN,SHAPE, "
            "or a TOML file that mixes kinds",
            "selection",
            is_file=True,
        ),
    ]
    dfe_rate: Annotated[
        Number | None,
        Option("RATE", "the rate of those mutations per base and generation", "selection"),
    ]
    dfe_regions: Annotated[
        RegionsInput | None,
        Option(
            "F.bed",
            "where they fall, by BED, GFF or GTF, or like 1:0-5000 (default: everywhere)",
            "selection",
            is_file=True,
        ),
    ]
    dfe_features: Annotated[
        OneOrMany[str] | None,
        Option(
            "TYPE1,TYPE2",
            "the types of feature that count, or all (default: CDS, else exon)",
            "selection",
        ),
    ]
    dfe_columns: Annotated[
        OneOrMany[str | int] | Mapping[str, str | int] | None,
        Option(
            "CHROM,START,END",
            "the regions' columns, by name or number; or any of chrom=, start=, end= and type=",
            "selection",
        ),
    ]
    dfe_first_base: Annotated[
        int | str | None,
        Option(
            "0|1",
            "where the regions' file counts from: 0 as BED does, or 1 as GFF does",
            "selection",
        ),
    ]
    dfe_chromosomes: Annotated[
        OneOrMany[str] | Mapping[str, str] | None,
        Option(
            "NAME=CHR", "the genome's names for the regions' sequences; may be a list", "selection"
        ),
    ]
    dfe_outside: Annotated[
        str | None,
        Option(
            "HOW",
            "drop regions outside the genome, or check that they do not suggest another assembly "
            "(default: check)",
            "selection",
        ),
    ]
    dfe_burn_in: Annotated[
        Number | None,
        Option(
            "G",
            "generations of those mutations before the oldest event, such as 5000 or 20N (default: "
            "10N, or more where ancestral lineages coalesce slowly)",
            "selection",
        ),
    ]


class ReplicateOptions(ModelOptions, total=False):
    """`PopulationOptions` for a function that has a parameter `generations` of its own."""

    replicate: Annotated[
        Number | None,
        Option("INDEX", "which of the seed's populations (default 0)", _POPULATION_GROUP),
    ]
    checkpoints: Annotated[
        PathLike | None,
        Option("DIR", "with --dfe, keep what is bred here, and go on from it", _POPULATION_GROUP),
    ]


class PopulationOptions(ReplicateOptions, total=False):
    """The keywords that identify one population of a model, and where a long run is stored.

    A `TypedDict` may not repeat a named parameter. So a function that names `generations` takes
    `ReplicateOptions`, and one that names all three of these keywords takes `ModelOptions`.
    """

    generations: Annotated[
        Number | None,
        Option(
            "G",
            "how long ago the founders lived (default: until all have coalesced)",
            _POPULATION_GROUP,
        ),
    ]


PARTS = ("demography", "mating", "genome", "selection")
OPTIONS: dict[str, Option] = {
    name: annotation.__metadata__[0] for name, annotation in ModelOptions.__annotations__.items()
}
POPULATION_OPTIONS = ("generations", "replicate", "checkpoints")
# These control how the files of `genetic_map` are read, and have no effect afterwards.
MAP_FILE_OPTIONS = ("map_units", "map_columns", "map_allow")
# Likewise for `dfe_regions`.
REGION_FILE_OPTIONS = (
    "dfe_features",
    "dfe_columns",
    "dfe_first_base",
    "dfe_chromosomes",
    "dfe_outside",
)
# For each option that names a file, the options that control how it is read.
READING_OPTIONS = {"genetic_map": MAP_FILE_OPTIONS, "dfe_regions": REGION_FILE_OPTIONS}
LISTED_OPTIONS = ("sequence_length", "recombination_rate", "positions")
# Any of these makes the genome a `ChromosomalGenome`.
CHROMOSOME_OPTIONS = ("genetic_map", *MAP_FILE_OPTIONS, *LISTED_OPTIONS)


def list_part_options(part: str) -> list[str]:
    """Return the names of the options in `part`, which is one of `PARTS`."""
    return [name for name, option in OPTIONS.items() if option.group == part]


def list_file_arguments(options: Mapping[str, Any]) -> list[Any]:
    """Return every value in `options` that may be the path of an input file."""
    values = [options.get(name) for name, option in OPTIONS.items() if option.is_file]
    raw_maps = options.get("genetic_map")
    # A map may be given as NAME=FILE, where NAME is a chromosome or a sex.
    named_paths = [
        entry.rpartition("=")[2]
        for raw_map in (raw_maps if isinstance(raw_maps, list | tuple) else [raw_maps])
        if isinstance(raw_map, str)
        for entry in raw_map.split(",")
    ]
    return [*values, *(split_by_sex("--genetic-map", raw_maps) or ()), *named_paths]


def format_flag(name: str) -> str:
    return "--" + name.replace("_", "-")
