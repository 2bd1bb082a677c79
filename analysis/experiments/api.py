"""`run`: read an experiment file, and run it."""

from pathlib import Path
from typing import Annotated, Any

from popsim.analysis.experiments.experiment import Experiment
from popsim.analysis.experiments.grid_experiment import parse_grid_experiment
from popsim.analysis.experiments.parsing import GENEALOGY_ENGINE, prefix_errors, read_toml
from popsim.analysis.experiments.runner import run_experiment
from popsim.analysis.plots.figure_options import FigureSize, parse_figure_options
from popsim.io.storage.outputs import check_output
from popsim.io.storage.tables import CSV_EXTENSIONS, write_csv
from popsim.model import shared_options as shared
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, parse_path, resolve_threads
from popsim.utils.progress import warn_unused


def run(
    source: Annotated[PathLike, Option("R.toml", "the experiment's file")],
    *,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "DIR",
            "the directory for results (default: out/NAME beside the file); with --dry-run, a "
            "name that ends in .csv gets the points",
        ),
    ] = None,
    replicates: Annotated[
        int | None, Option("M", "replicates of every point, in place of the file's")
    ] = None,
    seed: Annotated[
        int | None, Option("SEED", "seed of the random numbers (default: the file's)", "general")
    ] = None,
    dry_run: Annotated[
        bool, Option("", "only show the points, and the estimated time and disk space")
    ] = False,
    scheduler: Annotated[Any, Option("ADDRESS", "do the work on this Dask scheduler")] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
) -> Any:
    """Run the experiment in a TOML file, or resume it, with one verdict for all its points.

    The result is a `Sweep`. With `engine = "genealogy"`, replicates draw their parameters from
    priors, and the result is `Replicates`, with the statistics of each.

    Args:
        replicates: Overrides the file's value, as do `seed`, `figure_size` and `dpi`.
        scheduler: A Dask client or its address.
        force: Discards the results of another experiment in the same directory, and of points that
            this one no longer has.
    """
    if dry_run and scheduler is not None:
        warn_unused("--scheduler", "a dry run estimates the time on this machine.")
    elif scheduler is not None and threads is not None:
        warn_unused("--threads, except for the verdicts", "Dask's workers have their own.")
    csv_path = get_dry_run_csv(output, dry_run)
    if dry_run:
        check_output(csv_path, CSV_EXTENSIONS, force)
    path, threads = parse_path("an experiment", source), resolve_threads(threads)
    parse_figure_options(figure_size, dpi, not dry_run)
    experiment = read_experiment(path, replicates, seed=seed, figure_size=figure_size, dpi=dpi)
    if output is not None and not csv_path:
        output_directory = parse_path("output", output)
    else:
        suffix = "" if replicates is None else f"-{experiment.points[0].replicate_count}-replicates"
        output_directory = path.parent / "out" / (path.stem + suffix)
    if not dry_run:
        return run_experiment(experiment, output_directory, scheduler, force, threads)
    result = experiment.run_dry(output_directory, threads)
    if csv_path:
        write_csv(csv_path, result.to_dict(), force)
    return result


def read_experiment(path: Path, replicates: int | None = None, **overrides: Any) -> Experiment[Any]:
    """Parse the file at `path`. Arguments other than None override its keys of the same name."""
    table = read_toml(path) | {key: value for key, value in overrides.items() if value is not None}
    with prefix_errors(path):
        if str(table.get("engine")).strip().lower() == GENEALOGY_ENGINE:
            # Imported here because it loads tskit.
            from popsim.analysis.experiments.prior_experiment import parse_prior_experiment

            return parse_prior_experiment(table, path.parent, replicates)
        experiment = parse_grid_experiment(table, path.parent, replicates)
    experiment.warn_of_unused_keys()
    return experiment


def get_dry_run_csv(output: PathLike | None, dry_run: bool) -> PathLike | None:
    """Return `output` if it is the CSV file of a dry run, and None if it is a directory."""
    name = "" if output is None else parse_path("output", output).name
    return output if dry_run and name.lower().endswith(CSV_EXTENSIONS) else None
