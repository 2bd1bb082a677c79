"""Declarations of the options that several commands share, other than the model's.

Import this module as `shared`. An option with a simple type is an alias, as in `seed: shared.Seed`.
The others are constants, as in `samples: Annotated[Samples, shared.SAMPLES]`, because this module
must not import NumPy: the command line's help reads it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from popsim.model.options import PopulationOptions
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike

# Randomness and threads.

_SEED_HELP = "seed of the random numbers (default: {})"
type Seed = Annotated[
    int | None, Option("SEED", _SEED_HELP.format("drawn, shown and stored"), "general")
]
type SourceSeed = Annotated[
    int | None,
    Option("SEED", _SEED_HELP.format("a population file's, or else drawn and shown"), "general"),
]
type Threads = Annotated[
    int | None, Option("T", "threads (default: all cores); results never depend on it", "general")
]

# Output.


def describe_output(metavar: str, help: str, is_required: bool = False) -> Option:
    """Return the declaration of `output`, whose meaning differs between commands."""
    return Option(metavar, help, short_flag="-o", is_required=is_required)


type TableOrPlotOutput = Annotated[
    PathLike | None,
    describe_output("OUT", "write the table as .csv, or plot it as .png, .pdf or .svg"),
]
type Force = Annotated[bool, Option("", "replace output that exists", "general")]
FIGURE_SIZE = Option(
    "W,H", "width and height, or the width alone, in inches or like 170mm,120mm", "picture"
)
type Dpi = Annotated[int | None, Option("DPI", "dots per inch of a PNG (default 130)", "picture")]

# The source.

POPULATION = Option(
    "FILE", "a population file from simulate; or give a MODEL alone, and nothing is stored"
)
POPULATION_OR_PEDIGREE = Option(
    "FILE",
    "a population file from simulate, or your own pedigree, for which a MODEL is the population "
    "above its founders; or give a MODEL alone, and nothing is stored",
)
_POPULATION_OPTIONS: dict[str, Option] = {
    name: annotation.__metadata__[0]
    for name, annotation in PopulationOptions.__annotations__.items()
}
_GENERATIONS, _REPLICATE = _POPULATION_OPTIONS["generations"], _POPULATION_OPTIONS["replicate"]
_CHECKPOINTS = _POPULATION_OPTIONS["checkpoints"]
type Generations = Annotated[int | None, _GENERATIONS]
type Replicate = Annotated[int, _REPLICATE]
type Checkpoints = Annotated[PathLike | None, _CHECKPOINTS]
type DescentGenerations = Annotated[
    int | None,
    replace(
        _GENERATIONS,
        help="how far back descent counts; a population needs it, and a pedigree has its own "
        "founders unless this reaches into the population above them",
    ),
]

# A user's pedigree.

COLUMNS = Option(
    "ID,P,P",
    "a table's id and parents, by name or number, or ID,father=,mother=; further roles, also "
    "alone: family=, time=, born=, generation=, years=, sex=, deme=, doubled_haploid=, selfed=, "
    "selfed_total=, clone_of=, twin=, cross_type=, ignore=; ids=exact|loose; dates=dmy|mdy",
    "your own pedigree",
)
MISSING = Option("MARKS", "what marks an unknown parent, such as 0,NA", "your own pedigree")
type InbredFounders = Annotated[
    bool, Option("", "take each founder's two haplotypes as identical by descent")
]

# Founders with real genotypes.

_REAL_FOUNDERS = "real founders"
FOUNDERS = Option(
    "F.vcf.gz",
    "VCF or BCF with the haplotypes of a pedigree's founders, or of a population's at "
    "--generations",
    _REAL_FOUNDERS,
    is_variadic=True,
    is_file=True,
)
FOUNDER_SAMPLES = Option(
    "TABLE",
    "the samples to assign, in a column sample, with any of founder, sex and deme",
    _REAL_FOUNDERS,
    is_file=True,
)
type Assign = Annotated[
    str | None,
    Option(
        "HOW",
        "how samples are assigned to founders: ids; random; rest, for ids and then at random; or "
        "repeat, to use each several times (default: ids if any matches, else random)",
        _REAL_FOUNDERS,
    ),
]
type FounderSheet = Annotated[
    PathLike | None, Option("CSV", "also write which founder got which sample", _REAL_FOUNDERS)
]
type Unphased = Annotated[
    str | None,
    Option(
        "HOW",
        "missing makes unphased heterozygotes missing, and random phases them at random (default: "
        "refuse them; missing in inbred founders)",
        _REAL_FOUNDERS,
    ),
]
type SelectedVariant = Annotated[
    str | Sequence[str] | None,
    Option(
        "ID",
        "the variant on which --selection acts, by ID or CHROM:POS; ID=T names the allele "
        "(default: ALT); may be a list",
        _REAL_FOUNDERS,
    ),
]

# A sample of any number of individuals.

SAMPLES = Option(
    "K", "this many random individuals; A=10,B=5 by deme, and A@100=5 from generation 100"
)
INDIVIDUALS = Option(
    "ID",
    "a pedigree's ids, 3 of the present, g20i1 of generation 20, a file with one on each line, or "
    "all (default: the present, or in a pedigree those with no children)",
    is_variadic=True,
)
type SampleSheet = Annotated[
    PathLike | None,
    Option(
        "FILE",
        "also write the sample's ids, demes, generations, sexes and parents, as .csv or .tsv",
    ),
]
type Chromosome = Annotated[
    str | int | Sequence[str | int] | None, Option("NAME", "only this chromosome, or NAME1,NAME2")
]
FOUNDER_DEMES = Option(
    "A,B", "with your own pedigree, the deme of its founders; A,ID=B makes an exception"
)

# A sample of two gene copies at each of two loci.

_STATE_HELP = (
    "the sample, {}: q12 (default) is both haplotypes of one individual, and q11 is one from each "
    "of two"
)
STATE = Option("Q", _STATE_HELP.format("q1 … q12"))
type PairState = Annotated[str, Option("Q", _STATE_HELP.format("q11 or q12"))]
SAMPLE_DEMES = Option(
    "A,B",
    "the deme of each sampled individual, or one for all; A@100 is A in generation 100, and a "
    "graph in years needs A@100g or A@2500y",
)
SAMPLE_OR_FOUNDER_DEMES = Option("A,B", f"{SAMPLE_DEMES.help}; {FOUNDER_DEMES.help}")
INDIVIDUAL_PAIR = Option(
    "ID",
    "one for its two copies, or two for a random copy from each; in a population, g20i1 is "
    "individual 1 of generation 20",
    is_variadic=True,
)
SAMPLED_HAPLOTYPES = Option(
    "I0 I1 J0 J1", "a sample of your own, each copy's haplotype as 2·individual + c", value_count=4
)
type LocusI = Annotated[int, Option("I", "first locus to follow, counted from 0 (default 0)")]
type LocusJ = Annotated[
    int | None, Option("J", "second locus to follow (default 1, or 0 if the first is not 0)")
]

# Statistical tests.

type FalseAlarmRate = Annotated[
    float, Option("P", "probability that a correct model fails (default 0.001)")
]
