"""The writer of population files, which streams a forward run to disk."""

import threading
from collections.abc import Callable, Iterable
from typing import Any

import h5py
import numpy as np

from popsim.engine.blocks import BirthBlock, get_block_length, get_max_generation_size
from popsim.engine.descent import Descent
from popsim.engine.forward import run_forward
from popsim.engine.rng import GENERATOR
from popsim.io.model_loading import Model
from popsim.io.storage import fitness, genomes
from popsim.io.storage.hdf5 import add_dataset, build_model_attributes, create_hdf5_file
from popsim.io.storage.hdf5_chunks import ChunkedDataset, ChunkWriteBuffer, compute_chunk_shape
from popsim.io.storage.layout import (
    FORMAT,
    DatasetLayout,
    build_birth_rows,
    build_dataset_layouts,
    build_generation_rows,
    build_present_rows,
    build_selection_attributes,
    compute_record_bytes,
    get_format_version,
)
from popsim.io.storage.reader import Header
from popsim.utils.arrays import Array, Floats
from popsim.utils.parsing import PathLike

_CHUNK_BYTES = 2**19
_GZIP_OPTIONS = {"compression": "gzip", "compression_opts": 4, "shuffle": True}


def write_population(
    path: PathLike,
    header: Header,
    descent: Descent,
    breed_generations: Callable[[range], BirthBlock],
    *,
    compress: bool,
    force: bool,
    threads: int,
) -> None:
    model, write_buffer = header.model, ChunkWriteBuffer(threading.Lock())
    min_bytes = 0 if compress else int(compute_record_bytes(model, header.generations))
    with create_hdf5_file(path, force, min_bytes) as (file, raise_deferred_error):
        dataset_options = _GZIP_OPTIONS if compress else {}
        writers = {
            name: ChunkedDataset(_create_dataset(file, model, name, layout, **dataset_options))
            for name, layout in build_dataset_layouts(model, header.generations).items()
        }

        def write_block(block: BirthBlock, heterozygosity: Floats) -> None:
            for name, (row_offset, rows) in build_birth_rows(model, block).items():
                writers[name].write(row_offset, rows, write_buffer)
            for name, rows in build_generation_rows(descent, block, heterozygosity).items():
                writers[name].write(block.start, rows, write_buffer)
            write_buffer.flush()
            raise_deferred_error()

        founder_alleles = run_forward(
            model, header.generations, breed_generations, write_block, threads
        )
        for name, rows in build_present_rows(descent, founder_alleles).items():
            writers[name].write(0, rows, write_buffer)
        write_buffer.flush()
        for name, data in genomes.build_map_arrays(model).items():
            layout = DatasetLayout(
                data.shape, data.dtype, ("interval", "sex")[: data.ndim], genomes.MAP_DATASETS[name]
            )
            _create_dataset(file, model, name, layout, **dataset_options)[:] = data
        if (regions := genomes.build_region_array(model)) is not None:
            layout = DatasetLayout(
                regions.shape, regions.dtype, ("region", "field"), genomes.REGIONS_DESCRIPTION
            )
            _create_dataset(file, model, "dfe_regions", layout, **dataset_options)[:] = regions
        for name, data in fitness.compute_load_arrays(descent).items():
            layout = fitness.build_load_layouts(model, len(data))[name]
            _create_dataset(file, model, name, layout, **dataset_options)[:] = data
        if header.has_crossovers:
            extra_layouts = genomes.build_crossover_layouts(model, header.generations)
            batches = genomes.iter_crossover_rows(descent, header.generations, threads)
            _write_growing_datasets(
                file, model, extra_layouts, batches, dataset_options, raise_deferred_error
            )
        if header.has_fitness:
            extra_layouts = fitness.build_fitness_layouts(model, header.generations)
            batches = fitness.iter_fitness_rows(descent, header.generations)
            _write_growing_datasets(
                file, model, extra_layouts, batches, dataset_options, raise_deferred_error
            )
        # The attributes are written last, so that an unfinished file has no `format`.
        file.attrs.update(
            build_model_attributes(model)
            | genomes.build_genome_attributes(model)
            | build_selection_attributes(descent),
            seed=np.uint64(header.seed),
            replicate=header.replicate,
            generator=GENERATOR,
            provenance=header.provenance,
            format_version=get_format_version(model),
            format=FORMAT,
        )


def _create_dataset(
    file: h5py.File, model: Model, name: str, layout: DatasetLayout, **dataset_options: Any
) -> h5py.Dataset:
    shape, dtype, axes, description = layout
    chunks = compute_chunk_shape(shape, dtype.itemsize, _compute_chunk_rows(model, layout))
    return add_dataset(
        file, name, description, axes, shape=shape, dtype=dtype, chunks=chunks, **dataset_options
    )


def _write_growing_datasets(
    file: h5py.File,
    model: Model,
    extra_layouts: dict[str, DatasetLayout],
    batches: Iterable[tuple[str, int, Array]],
    dataset_options: dict[str, Any],
    raise_deferred_error: Callable[[], None],
) -> None:
    """Write datasets that need another pass over the generations, resizing them for each batch."""
    datasets = {
        name: _create_dataset(
            file, model, name, layout, maxshape=(None, *layout.shape[1:]), **dataset_options
        )
        for name, layout in extra_layouts.items()
    }
    for name, row_offset, rows in batches:
        datasets[name].resize(row_offset + len(rows), axis=0)
        datasets[name][row_offset:] = rows
        raise_deferred_error()


def _compute_chunk_rows(model: Model, layout: DatasetLayout) -> int:
    """Return the number of rows in an HDF5 chunk.

    If all birth blocks have the same shape, a chunk holds one block. Otherwise chunks are much
    smaller than blocks, so that few chunks span two blocks.
    """
    if get_format_version(model) == 1 and layout.axes[0] == "generation":
        return get_block_length(model, get_max_generation_size(model))
    return max(1, int(_CHUNK_BYTES * layout.shape[0] / layout.byte_count))
