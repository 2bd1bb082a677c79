"""The keywords of the public functions: their declarations, checks and documentation."""

import functools
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any, Unpack

from popsim.model import options as model_options
from popsim.model import shared_options
from popsim.model.options import OPTIONS
from popsim.utils.flags import keyword_loaders, translate_flags
from popsim.utils.lazy import build_lazy_getattr
from popsim.utils.option import Option
from popsim.utils.parallel import requested_threads
from popsim.utils.parsing import find_closest_name
from popsim.utils.progress import deduplicate_messages
from popsim.utils.signatures import Keyword, inspect_keywords, read_keywords

# The names that the annotations of a public function may use to declare an option.
_DECLARATION_NAMESPACE = vars(model_options) | {
    "Annotated": Annotated,
    "Option": Option,
    "Unpack": Unpack,
    "shared": shared_options,
}
# The module that defines each public function. The packages' `__init__` modules fill it.
_defining_modules: dict[str, str] = {}

# Keywords of msprime, tskit and others, in lower case, and popsim's equivalents. Of several
# equivalents, the hint names the first that the function takes.
_SYNONYMS = {
    synonym: keywords.split()
    for synonyms, keywords in {
        "random_seed random_state rng": "seed",
        "n ne size initial_size pop_size popsize": "population_size",
        "num_replicates n_replicates num_reps nreps reps replicates": "replicates drops samples",
        "replicate_index": "replicate",
        "rate": "mutation_rate recombination_rate",
        "mu": "mutation_rate",
        "r": "recombination",
        "s selfing_rate": "selfing",
        "length": "sequence_length",
        "num_loci": "loci",
        "recombination_map rate_map map": "genetic_map",
        "sample_size num_samples n_samples": "samples",
        "end_time num_generations": "generations",
        "graph demographic_events population_configurations migration_matrix": "demography",
        "populations deme": "demes",
        "population pedigree initial_state": "source",
        "source": "model",
        "path file filename out": "output source",
        "overwrite": "force",
        "num_threads n_jobs": "threads",
    }.items()
    for synonym in synonyms.split()
}
# Hints for other programs' keywords that popsim has no equivalent of.
_UNSUPPORTED_KEYWORDS = {
    "ploidy": "Individuals are always diploid.",
    "model": "Generations are always discrete, and 'mating' chooses how parents are drawn. A "
    "function takes a popsim.Model as its first argument.",
    "discrete_genome": "Positions are always whole bases.",
    "gene_conversion_rate": "There is no gene conversion.",
    "gene_conversion_tract_length": "There is no gene conversion.",
    "growth_rate": "Growth goes in the Demes graph that 'demography' takes.",
    "num_replicates": "Call it once for each, with one seed and replicate=0, 1, 2 and so on. "
    "genealogy takes replicates.",
}


def _build_hint(name: str, keywords: Collection[str]) -> str:
    for equivalent in _SYNONYMS.get(name.lower(), ()):
        if equivalent in keywords:
            return f"Did you mean {equivalent!r}?"
    related_keyword = "replicate" if name == "num_replicates" else "mating"
    if name in _UNSUPPORTED_KEYWORDS and related_keyword in keywords:
        return _UNSUPPORTED_KEYWORDS[name]
    if closest := find_closest_name(name, keywords):
        return f"Did you mean {closest!r}?"
    return f"The keywords are {', '.join(keywords)}."


def require_known_keywords(
    names: Iterable[str], keywords: Collection[str] = OPTIONS, caller: str = ""
) -> None:
    """Raise TypeError, with a hint, for the first of `names` that is not in `keywords`."""
    for name in names:
        if name not in keywords:
            cause = f"{caller} got an unexpected keyword argument {name!r}".strip()
            raise TypeError(f"{cause}. {_build_hint(name, keywords)}")


def _document_options(docstring: str, keywords: Mapping[str, Keyword]) -> str:
    """Append the help of each named option that `docstring` does not list under Args."""
    documented = re.findall(r"^    (\w+): ", docstring, re.MULTILINE)
    entries = []
    for name, keyword in keywords.items():
        option = keyword.option
        if option and not (keyword.is_unpacked or keyword.is_positional or name in documented):
            text = translate_flags(option.help, keywords)
            if keyword.default is True:
                # The help describes the flag --no-NAME.
                text = f"if False, {text}"
            entry = f"    {name}: {text}"
            entries.append(
                textwrap.fill(entry, 92, subsequent_indent=" " * 8, break_on_hyphens=False)
            )
    if not entries:
        return docstring
    heading = [] if documented else ["", "Args:"]
    return "\n".join([docstring.rstrip(), *heading, *entries, ""])


@functools.cache
def wrap_public_function(function: Callable[..., Any], module: str) -> Callable[..., Any]:
    """Return `function` as the public `module` exports it.

    An unknown keyword gets a hint, a call logs each message only once, and the docstring gains the
    help of the options.
    """
    keywords = inspect_keywords(function)
    caller = f"{function.__qualname__.removesuffix('.__init__')}()"

    @functools.wraps(function)
    def call_function(*arguments: Any, **options: Any) -> Any:
        require_known_keywords(options, keywords, caller)
        threads = options.get("threads", requested_threads.get())
        with requested_threads.set(threads), deduplicate_messages():
            return function(*arguments, **options)

    call_function.__doc__ = _document_options(function.__doc__ or "", keywords)
    # Pickle looks a function up in its `__module__`, and must find the wrapper there.
    call_function.__module__ = module
    return call_function


@functools.cache
def read_public_keywords(name: str) -> dict[str, Keyword]:
    """Return the keywords of the public function `name`, without importing its module."""
    return read_keywords(_defining_modules[name], name, _DECLARATION_NAMESPACE)


def build_public_getattr(package: str, submodules: dict[str, str]) -> Callable[[str], Any]:
    """Register a package's public functions, and return its lazy `__getattr__`."""
    names = [name for name in submodules if name.islower()]
    _defining_modules.update({name: f"{package}.{submodules[name]}" for name in names})

    @functools.cache
    def load_keywords() -> dict[str, Keyword]:
        keywords = (keyword for name in names for keyword in read_public_keywords(name).values())
        return {keyword.name: keyword for keyword in keywords if keyword.option}

    keyword_loaders.append(load_keywords)
    return build_lazy_getattr(package, submodules, wrap_public_function)
