"""The commands, grouped by purpose, each with the usage and examples of its help.

A command calls the public function of the same name, whose signature declares its options.
"""

from typing import NamedTuple

from popsim.model.options import format_flag
from popsim.utils.option import Option


class CommandInfo(NamedTuple):
    """What the command line needs to know of a command, beside its function's signature.

    Attributes:
        summary: One line for the overview.
        usage: The required arguments.
        common_flags: The space-separated flags that --help explains first, in that order.
        examples: The arguments of each example.
        uncommon_model_flags: Those of `COMMON_MODEL_FLAGS` that --help only lists.
        excluded_parts: Parts of the model whose flags it lacks, except for `common_flags`.
    """

    summary: str
    usage: str
    common_flags: str
    examples: tuple[str, ...]
    uncommon_model_flags: str = ""
    excluded_parts: tuple[str, ...] = ()

    def accepts_option(self, name: str, option: Option) -> bool:
        is_common = format_flag(name) in self.common_flags.split()
        return is_common or option.group not in self.excluded_parts


# The model's flags that --help explains. It only lists the others.
COMMON_MODEL_FLAGS = (
    *("--population-size", "--demography", "--selfing", "--mating", "--recombination"),
    *("--sequence-length", "--recombination-rate", "--genetic-map"),
    *("--selection", "--origin", "--dfe", "--dfe-rate"),
)
_GENOME = "--sequence-length 1e8 --recombination-rate 1e-8"
_REGION = "--sequence-length 1e6 --recombination-rate 1e-8"
_DFE = "--dfe gamma:-0.01,0.3 --dfe-rate 1e-8"

COMMANDS_BY_PURPOSE = {
    "simulate": {
        "export": CommandInfo(
            "simulate a sample's genotypes (VCF) or tree sequence, or write its pedigree",
            "(MODEL | FILE) -o OUT",
            "--output --samples --individuals --mutation-rate --founders --sample-sheet "
            "--generations --seed",
            (
                f"-N 1000 --selfing 0.9 {_REGION} --mutation-rate 1e-8 --samples 20 -o sample.vcf",
                "family.fam --genetic-map map.txt --founders panel.vcf.gz -o family.vcf.gz",
            ),
            uncommon_model_flags="--recombination",
        ),
        "simulate": CommandInfo(
            "breed a whole population forward in time, and keep it as an HDF5 file",
            "MODEL -o F.h5",
            "--output --generations --seed",
            ("-N 500 --selfing 0.3 --generations 1000 --seed 1 -o pop.h5",),
        ),
        "info": CommandInfo(
            "describe and verify a population", "(FILE | MODEL)", "--verify", ("pop.h5 --verify",)
        ),
        "run": CommandInfo(
            "run or resume an experiment over many models, from its file",
            "R.toml",
            "--output --dry-run --replicates --scheduler",
            ("experiment.toml --dry-run", "experiment.toml -o results"),
        ),
    },
    "relatives and ancestry": {
        "ibd": CommandInfo(
            "list each pair's IBD segments and realised kinship",
            "(FILE | MODEL)",
            "--output --summary-sheet --min-cm --individuals --samples --generations --seed",
            (
                f"family.fam --individuals all {_GENOME} -o segments.csv",
                f"-N 1000 --samples 50 --generations 20 {_GENOME} --min-cm 5",
            ),
            uncommon_model_flags="--recombination",
        ),
        "tracts": CommandInfo(
            "paint chromosomes by founder, or by deme for local ancestry",
            "(FILE | MODEL)",
            "--output --summary-sheet --by --individuals --samples --generations --seed",
            (
                f"family.fam {_GENOME} -o painted.png",
                f"--demography admixed.yaml --samples mix=20 --by deme --generations 10 {_GENOME}",
            ),
            uncommon_model_flags="--recombination",
        ),
        "condition": CommandInfo(
            "find a pedigree's kinship, inbreeding and coalescence, exactly or by gene dropping",
            "(FILE | MODEL)",
            "--individuals --all --drops --output --seed",
            ("family.fam --all -o kinship.csv", f"family.fam --individuals Ivy Jo {_GENOME}"),
        ),
        "draw": CommandInfo(
            "draw a small pedigree with the lineages of a sample",
            "(FILE | MODEL) -o PICTURE",
            "--output --whole-family --individuals --generations --seed",
            ("family.fam --whole-family -o family.png", "-N 8 --generations 10 -o lineages.png"),
        ),
    },
    "selection": {
        "frequencies": CommandInfo(
            "follow the frequencies of selected alleles, or of real founders' variants",
            "(MODEL | FILE)",
            "--output --founders --at-generations --generations --seed",
            (
                "-N 1000 --selection 0.05 --since 0 -o sweep.png",
                "-N 500 --generations 60 --founders panel.vcf.gz --assign repeat "
                "--recombination-rate 1e-8 -o evolved.csv",
            ),
            uncommon_model_flags="--recombination --dfe --dfe-rate",
        ),
        "genetic-load": CommandInfo(
            "follow the mutation load and inbreeding depression under a DFE",
            "(MODEL | FILE)",
            "--output --dfe --dfe-rate --dominance --seed",
            (f"-N 500 --selfing 0.5 {_REGION} {_DFE} -o load.png",),
            uncommon_model_flags="--recombination --selection --origin",
        ),
        "diversity": CommandInfo(
            "map diversity along the genome under sweeps or background selection",
            "(MODEL | FILE)",
            "--output --samples --windows --replicates --seed",
            (f"-N 1000 {_REGION} --selection 0.05 --selected-site 1:5e5 --since 0 -o dip.png",),
            uncommon_model_flags="--recombination",
        ),
    },
    "coalescence times": {
        "exact": CommandInfo(
            "compute the exact moments of coalescence times at two loci, and LD",
            "MODEL",
            "--state --ld --output",
            ("-N 100 --selfing 0.9 --recombination 0.01",),
            uncommon_model_flags="--dfe --dfe-rate",
        ),
        "trace": CommandInfo(
            "trace coalescence times at two loci in one population or pedigree",
            "(FILE | MODEL)",
            "--state --samples --individuals --output --seed",
            ("pop.h5 --state q11 --samples 5000 -o times.csv",),
        ),
        "validate": CommandInfo(
            "test simulated times, popsim's or yours, against their exact distribution",
            "MODEL",
            "--state --replicates --times --output --seed",
            (
                "-N 50 --selfing 0.5 --recombination 0.02",
                "-N 50 --recombination 0.02 --times my-times.csv",
            ),
            uncommon_model_flags="--dfe --dfe-rate",
        ),
    },
    "the effect of the pedigree, and the paper that popsim reproduces": {
        "partition": CommandInfo(
            "split the variance of coalescence times between and within pedigrees",
            "MODEL",
            "--state --replicates --output --seed",
            ("-N 50 --selfing 0.9",),
            excluded_parts=("genome", "selection"),
        ),
        "curves": CommandInfo(
            "plot the distribution of coalescence times in each of many pedigrees",
            "MODEL -o OUT",
            "--output --selfing --state --replicates --seed",
            ("-N 100 --selfing 0,0.9 -o curves.png",),
        ),
        "tajima": CommandInfo(
            "measure the variance of Tajima's estimator over unlinked loci",
            "MODEL",
            "--theta --loci --inheritance --replicates --output --seed",
            ("-N 100 --selfing 0.5 -o tajima.png",),
            excluded_parts=("genome", "selection"),
        ),
        "audit": CommandInfo(
            "check the paper's results, one by one",
            "",
            "--replicates --output --seed",
            ("--replicates 10000 -o audit",),
        ),
    },
}
COMMANDS = {
    name: info for commands in COMMANDS_BY_PURPOSE.values() for name, info in commands.items()
}
