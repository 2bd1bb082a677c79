"""One population, held in memory, on disk or on demand."""

import contextlib
import functools
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from popsim.engine.blocks import (
    BirthBlock,
    compute_birth_offsets,
    get_max_generation_size,
    iter_block_ranges,
)
from popsim.engine.breeding import breed_block, breed_into_block, make_buffered_breeder
from popsim.engine.coalescence_depth import find_coalescence_depth
from popsim.engine.descent import Descent
from popsim.engine.forward import estimate_forward_bytes, run_forward
from popsim.engine.rng import RngKeys, derive_population_keys
from popsim.io.model_loading import Model, resolve_model
from popsim.io.storage.hdf5 import build_model_attributes
from popsim.io.storage.layout import DatasetLayout, build_birth_rows, build_dataset_layouts
from popsim.io.storage.reader import MAX_REPLICATE, PopulationFile
from popsim.model import shared_options as shared
from popsim.model.coalescence import report_search_time
from popsim.model.demography import MAX_POPULATION_SIZE
from popsim.model.keywords import require_known_keywords
from popsim.model.options import OPTIONS, POPULATION_OPTIONS, ModelOptions, format_flag
from popsim.model.size_table import build_size_table
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.errors import PopsimError
from popsim.utils.huge_pages import allocate_large_array
from popsim.utils.parallel import map_in_order
from popsim.utils.parsing import (
    MAX_GENERATIONS,
    PathLike,
    parse_integer,
    parse_path,
    resolve_seed,
    resolve_threads,
)
from popsim.utils.progress import track_progress, warn_unused
from popsim.utils.resources import require_memory

if TYPE_CHECKING:
    from popsim.engine.selection.history import SelectedHistory

ON_DEMAND_HINT = (
    "Keep fewer generations, or work on demand, which stores nothing: give trace or "
    "condition the model and a seed in place of a file."
)
_BIRTH_ARRAYS = ("parents", "transmission", "cloned")
# These arrays need no forward run of the whole record.
_DERIVED_ARRAYS = ("deme_sizes", "offsets", "allele_frequencies", "selected_alleles")


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """A population and its pedigree, from `simulate`, `load` or `on_demand`.

    The arrays are those of the file format, read-only. They are read or bred whole at first use.
    On demand, the founder alleles and heterozygosity come from a run that keeps no births. The
    analysis functions need none of them, and work in bounded memory.

    Beyond the paper's model all births are in one list, so [g, k] is [offsets[g] + k], and
    heterozygosity is [g, deme, l].

    Attributes:
        model: Its `Model`.
        seed: With the model and `replicate`, this determines every birth.
        replicate: Which of the seed's independent populations it is.
        path: Its file, or None.
    """

    model: Model
    seed: int
    replicate: int
    # None for the default depth, at which the whole present has coalesced at every locus.
    _explicit_generations: int | None = None
    path: Path | None = None
    # Whether breeding under selection logs its number of attempts, or the loss of an allele.
    _is_interactive: bool = True
    # The directory of its checkpoints.
    _checkpoints: Path | None = None
    _arrays: dict[str, Array] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """A copy breeds its selected generations again."""
        return {name: value for name, value in vars(self).items() if name != "_descent"}

    def __repr__(self) -> str:
        storage = self.path or ("in memory" if is_recorded(self) else "on demand")
        return f"<Population {self.model}, seed {self.seed}, {storage}>"

    @functools.cached_property
    def generations(self) -> int:
        """G, the generation of the founders."""
        if self._explicit_generations:
            return self._explicit_generations
        history = self._descent.selected_history
        report_search_time(self.model)
        depth = find_coalescence_depth(self._descent)
        return max(depth, history.oldest_generation if history else 0)

    @functools.cached_property
    def _descent(self) -> Descent:
        return build_descent(
            self.model, self.seed, self.replicate, self._is_interactive, self._checkpoints
        )

    @property
    def demes(self) -> tuple[str, ...]:
        """The demes' names, in the order in which a generation numbers their members."""
        return self.model.history.names

    @functools.cached_property
    def deme_sizes(self) -> Integers:
        """`[g, deme]` is its number of individuals, or 0 where it is not alive."""
        row_count = self.generations + 1
        byte_count = 16 * row_count * (len(self.demes) + 1)
        require_memory(byte_count, "all the demes' sizes", ON_DEMAND_HINT)
        return _freeze_array(build_size_table(self.model.history).get_sizes(np.arange(row_count)))

    @functools.cached_property
    def offsets(self) -> Integers:
        """`[g]` is the number of births before those of generation g."""
        return _freeze_array(np.r_[0, self.deme_sizes[:-1].sum(axis=1).cumsum()])

    @property
    def parents(self) -> Array:
        """`[g, k, c]` is the individual of generation g + 1 that gave haplotype c to k."""
        return self._load_array("parents")

    @property
    def transmission(self) -> Array:
        """Bit l % 8 of `[g, k, c, l // 8]` is which of that parent's haplotypes gave locus l."""
        return self._load_array("transmission")

    @property
    def cloned(self) -> Array:
        """`[offsets[g] + k]` is 1 where that individual is a clone, in a model with cloning."""
        if not self.model.history.has_cloning:
            raise PopsimError("this population has no cloning, so nobody in it is a clone")
        return self._load_array("cloned")

    @property
    def founder_alleles(self) -> Array:
        """`[k, c, l]` is the founder's haplotype that each present copy descends from.

        Where there is no copy, as of Y in a female, it is the largest value of the array's type.
        """
        return self._load_array("founder_alleles")

    @property
    def heterozygosity(self) -> Floats:
        """`[g, l]` is the fraction of generation g with two different founder alleles."""
        return self._load_array("heterozygosity")

    @property
    def allele_frequencies(self) -> Floats:
        """`[g, deme, site]` is the frequency of each selected allele, or NaN with no such deme."""
        history, generations = _get_site_history(self), range(self.generations + 1)
        if self.path:
            return self._load_array("allele_frequencies")
        return _freeze_array(history.compute_frequencies(generations))

    @property
    def selected_alleles(self) -> Array:
        """`[k, c, site]` is 1 where a haplotype of the present has that selected allele."""
        history = _get_site_history(self)
        if self.path:
            return self._load_array("selected_alleles")
        return _freeze_array(history.compute_alleles(0))

    def _load_array(self, name: str) -> Array:
        """Return the array `name`, which is read or bred at first use."""
        if name not in self._arrays:
            if self.path is None:
                breed_in_memory(self, resolve_threads(None), with_births=name in _BIRTH_ARRAYS)
            else:
                byte_count = build_dataset_layouts(self.model, self.generations)[name].byte_count
                require_memory(byte_count, f"all of /{name}", "Read parts of it with h5py.")
                with reopen_file(self, self.path) as file:
                    self._arrays[name] = _freeze_array(file.read(name))
        return self._arrays[name]


def on_demand(
    model: Model | None = None,
    *,
    generations: shared.Generations = None,
    seed: shared.Seed = None,
    replicate: shared.Replicate = 0,
    checkpoints: shared.Checkpoints = None,
    **options: Unpack[ModelOptions],
) -> Population:
    """The population that `simulate` would breed, computing only the births that are used.

    With a DFE, the directory `checkpoints` keeps what has been bred, and later calls resume there.
    """
    model = resolve_model(model, options)
    if model.genome.locus_count == 1:
        model.genome.warn_of_unused_rates((0, 0))
    if generations is not None:
        generations = parse_integer("--generations", generations, 1, MAX_GENERATIONS)
    replicate = parse_integer("--replicate", replicate, 0, MAX_REPLICATE)
    if checkpoints is not None and seed is None:
        raise PopsimError("--checkpoints needs a --seed, by which a later run finds them")
    population = Population(model, resolve_seed(seed), replicate, generations)
    return _attach_checkpoints(population, checkpoints)


def _attach_checkpoints(population: Population, directory: PathLike | None) -> Population:
    if directory is None:
        return population
    if not population.model.natural_selection.dfe:
        warn_unused("--checkpoints", "only a model with a --dfe takes long enough to need them.")
        return population
    return replace(population, _checkpoints=parse_path("--checkpoints", directory))


def load(source: PathLike) -> Population:
    """The population in a file. Only the header is read now."""
    with PopulationFile(parse_path("a population to load", source)) as file:
        header = file.header
    return Population(
        header.model, header.seed, header.replicate, header.generations, file.path.absolute()
    )


# A population, its file, or a model. None stands for a model that is given by its options.
Source = Population | PathLike | Model | None


def is_model(source: object) -> bool:
    return source is None or isinstance(source, Model)


def resolve_population(source: Source, seed: int | None = None, /, **options: Any) -> Population:
    """Return the population of `source`. A model's is on demand, and only then is `seed` used."""
    require_known_keywords({name: None for name in options if name not in POPULATION_OPTIONS})
    options = {name: value for name, value in options.items() if value is not None}
    if source is None and not options.keys() & OPTIONS:
        raise PopsimError("give a file, or a model with -N or --demography to work on demand")
    if source is None or isinstance(source, Model):
        return on_demand(source, seed=seed, **options)
    checkpoints = options.pop("checkpoints", None)
    if options:
        subject = "a population" if isinstance(source, Population) else "a file"
        raise PopsimError(
            f"{format_flag(next(iter(options)))} cannot be given with {subject}, which has its own"
        )
    if isinstance(source, str | os.PathLike):
        source = load(source)
    if not isinstance(source, Population):
        raise PopsimError(
            f"expected a population, a model or the name of a file, not {type(source).__name__}. "
            "Give a Demes graph as demography=, and a table of parents to read_pedigree first."
        )
    return _attach_checkpoints(source, checkpoints)


def build_descent(
    model: Model,
    seed: int,
    replicate: int,
    is_interactive: bool = False,
    checkpoints: Path | None = None,
) -> Descent:
    """Return the births and meioses of a population. Nothing is bred yet.

    `is_interactive` is as for `SelectedHistory`, and `checkpoints` is the directory of its chunks.
    """
    keys = derive_population_keys(seed, replicate)
    if not model.natural_selection:
        return Descent(model, keys)
    # A neutral run need not load these.
    from popsim.engine.selection.history import SelectedHistory
    from popsim.io.storage.checkpoints import CheckpointStore

    require_breedable(model)
    store = CheckpointStore(model, seed, replicate, checkpoints)
    return Descent(model, keys, SelectedHistory(model, keys, store, is_interactive))


def get_descent(population: Population) -> Descent:
    return population._descent


def get_selected_history(population: Population) -> SelectedHistory:
    if (history := population._descent.selected_history) is None:
        raise PopsimError("this population is neutral, so it has no selected alleles")
    return history


def _get_site_history(population: Population) -> SelectedHistory:
    """Return the selected history, provided that the model has named sites."""
    history = get_selected_history(population)
    if not population.model.natural_selection.sites:
        raise PopsimError(
            "this population has no named sites. genealogy has the mutations from its DFE."
        )
    return history


def resolve_analysis_keys(population: Population, seed: int | None) -> tuple[int, RngKeys]:
    """Return the seed and keys for samples and new meioses. The default is the population's."""
    seed = population.seed if seed is None else resolve_seed(seed)
    return seed, derive_population_keys(seed, population.replicate)


def build_population_attributes(population: Population) -> dict[str, Any]:
    """Return the HDF5 attributes that identify `population` in a file of results."""
    return build_model_attributes(population.model) | {
        "seed": np.uint64(population.seed),
        "replicate": population.replicate,
        "generations": get_known_generations(population),
    }


def is_recorded(population: Population) -> bool:
    """Return whether the births are stored, in a file or in memory."""
    return population.path is not None or "parents" in population._arrays


def has_default_depth(population: Population) -> bool:
    """Return whether the founders lie, by construction, where all has coalesced at every locus."""
    return population._explicit_generations is None


def get_known_generations(population: Population) -> int | None:
    """Return G if it is known without a search. If not, every pair coalesces within the record."""
    return vars(population).get("generations", population._explicit_generations)


def read_explicit_generations(population: Population) -> int | None:
    """Return the generations that `population` or its file was given, or None for the default.

    The default depth is where the loci have coalesced, and lineages between them go further back.
    """
    if population.path is not None:
        with (
            PopulationFile(population.path) as file,
            contextlib.suppress(ValueError, KeyError, TypeError),
        ):
            if json.loads(file.header.provenance)["parameters"]["generations"] is None:
                return None
    return population._explicit_generations


@contextlib.contextmanager
def reopen_file(population: Population, path: Path) -> Iterator[PopulationFile]:
    """Open `path`, and raise if its header is no longer that of `population`."""
    with PopulationFile(path) as file:
        names = ("model", "seed", "replicate", "generations")
        if any(getattr(file.header, name) != getattr(population, name) for name in names):
            raise PopsimError(f"{path} holds another population than when it was loaded")
        yield file


def _freeze_array(array: Array) -> Array:
    array.flags.writeable = False
    return array


def find_breeding_obstacle(model: Model) -> str:
    """Return why `model` cannot be bred forward, or "" if it can."""
    if model.history.youngest_generation:
        return "no deme of the graph lives in generation 0, where a forward run ends"
    if (size := get_max_generation_size(model)) > MAX_POPULATION_SIZE:
        return (
            f"the graph has {size:,} individuals at once, and the limit for breeding forward is "
            f"{MAX_POPULATION_SIZE:,}"
        )
    return ""


def require_breedable(model: Model) -> None:
    if cause := find_breeding_obstacle(model):
        raise PopsimError(
            f"{cause}. Work on demand: exact, trace, export with --samples and validate with "
            "--engine on-demand take this --demography."
        )


def require_record_memory(
    model: Model, generations: int, threads: int, with_births: bool = True
) -> dict[str, DatasetLayout]:
    """Return the layouts of the arrays that a run to memory keeps, or raise if they do not fit."""
    layouts = {
        name: layout
        for name, layout in build_dataset_layouts(model, generations).items()
        if name not in _DERIVED_ARRAYS and (with_births or name not in _BIRTH_ARRAYS)
    }
    record_bytes = sum(layout.byte_count for layout in layouts.values())
    require_memory(
        record_bytes + estimate_forward_bytes(model, threads),
        f"a population of {get_max_generation_size(model):,} over {generations:,} generations",
        ON_DEMAND_HINT,
    )
    return layouts


def breed_in_memory(population: Population, threads: int, with_births: bool = True) -> None:
    """Run `population` forward and keep its arrays: all, or all but those of the births."""
    require_breedable(population.model)
    model, generations, descent = population.model, population.generations, get_descent(population)
    layouts = require_record_memory(model, generations, threads, with_births)
    arrays = {
        name: allocate_large_array(layout.shape, layout.dtype) for name, layout in layouts.items()
    }

    def breed_into_record(block_generations: range) -> BirthBlock:
        return breed_into_block(_view_block(model, arrays, block_generations), descent)

    def store_heterozygosity(block: BirthBlock, heterozygosity: Floats) -> None:
        rows = heterozygosity.reshape(-1, *arrays["heterozygosity"].shape[1:])
        arrays["heterozygosity"][block.start : block.start + len(rows)] = rows

    get_block = breed_into_record if with_births else make_buffered_breeder(descent)
    arrays["founder_alleles"] = run_forward(
        model, generations, get_block, store_heterozygosity, threads
    )
    population._arrays.update((name, _freeze_array(array)) for name, array in arrays.items())


def _view_block(model: Model, arrays: dict[str, Array], generations: range) -> BirthBlock:
    """Return the births of `generations` as views of the record's `arrays`."""
    start = build_size_table(model.history).count_births(generations.start)
    offsets = compute_birth_offsets(model, generations)
    parents, transmission = arrays["parents"].reshape(-1, 2), arrays["transmission"]
    transmission = transmission.reshape(-1, *transmission.shape[-2:])
    record = BirthBlock(0, offsets, parents, transmission, arrays.get("cloned"))
    return record.reuse_rows(generations.start, offsets, slice(start, start + offsets[-1, 0]))


@contextlib.contextmanager
def open_births(
    population: Population, recycle: bool = False
) -> Iterator[Callable[[range], BirthBlock]]:
    """Yield a thread-safe function that returns the births of any generations of the record.

    What it reads from a file it compares with the births of the file's seed. That costs less than
    the reading, and it is why no corrupt index can reach a kernel. With `recycle`, a block is valid
    only until its thread asks for the next.
    """
    model, descent = population.model, get_descent(population)
    breed = make_buffered_breeder(descent) if recycle else functools.partial(breed_block, descent)
    if population.path is None:
        view = functools.partial(_view_block, model, population._arrays)
        yield view if is_recorded(population) else breed
        return
    with reopen_file(population, population.path) as file:

        def read_block(generations: range) -> BirthBlock:
            block = breed(generations)
            for name, (start, expected) in build_birth_rows(model, block).items():
                file.read_verified(name, start, expected)
            return block

        yield read_block


@contextlib.contextmanager
def open_birth_blocks(
    population: Population, stop: int, threads: int
) -> Iterator[Iterator[BirthBlock]]:
    """Yield the blocks of generations 0 to `stop`, youngest first, prefetched on `threads`."""
    with open_births(population) as get_block:

        def fetch_block(generations: range) -> BirthBlock:
            block = get_block(generations)
            # Numba would compile twice for arrays that differ in being writable.
            _freeze_array(block.parents)
            _freeze_array(block.transmission)
            return block

        ranges = iter_block_ranges(population.model, stop)
        with contextlib.closing(map_in_order(fetch_block, ranges, threads)) as blocks:
            yield blocks


def require_file_matches(population: Population, generations: int, threads: int) -> None:
    """Raise unless the file, if there is one, has its seed's births in the recent `generations`.

    Commands compute births from the seed, so this is what ties their results to the file.
    """
    if population.path is None:
        return
    generations = min(generations, population.generations)
    with (
        open_birth_blocks(population, generations, threads) as blocks,
        track_progress(generations, "generations of the file") as advance,
    ):
        for block in blocks:
            advance(len(block.generations))
