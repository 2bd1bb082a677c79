"""Call a command's public function, print its result, and choose the exit status.

A handler takes the function, its keyword arguments, and whether --json was given. It returns the
function's result. Handlers import lazily, so that a command loads only the modules that it needs.
"""

from collections.abc import Callable
from typing import Any

import popsim
from popsim import analysis
from popsim.cli.printing import print_json, print_result, to_json_value
from popsim.utils.parsing import resolve_seed
from popsim.utils.progress import format_bytes, log

type PublicFunction = Callable[..., Any]
type Arguments = dict[str, Any]

EXIT_FAILED_VALIDATION = 1
# `condition --all` prints at most this many rows, unless it writes a file.
_MAX_PRINTED_ROWS = 2000


def _handle_default(function: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    result = function(**arguments)
    names = ("output", "summary_sheet", "sample_sheet")
    written_paths = " and ".join(arguments[name] for name in names if name in arguments)
    print_result(result, as_json, written_paths)
    return result


def _handle_simulate(simulate: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    from popsim.model.size_table import build_size_table

    population = simulate(**arguments)
    if as_json:
        names = ("model", "generations", "seed", "replicate", "path")
        print_json({name: getattr(population, name) for name in names})
    else:
        generations = population.generations
        births = build_size_table(population.model.history).count_births(generations)
        print(f"{population.model}, seed {population.seed}")
        print(f"Wrote {births:,} births in {generations:,} generations to {arguments['output']}.")
    return population


def _handle_export(export: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    from popsim.sources.resolution import is_seeded_source

    details = {}
    if is_seeded_source(arguments.get("source")):
        if "chromosome" in arguments and "seed" not in arguments:
            log.warning("Chromosomes are of one population only if all their jobs have one --seed.")
        # The seed is drawn here so that it can be printed. --checkpoints needs an explicit seed,
        # and `export` reports its absence.
        if "seed" in arguments or "checkpoints" not in arguments:
            details["seed"] = arguments["seed"] = resolve_seed(arguments.get("seed"))
    path = export(**arguments)
    if sample_sheet := arguments.get("sample_sheet"):
        details["sample_sheet"] = sample_sheet
    file_bytes = path.stat().st_size
    if as_json:
        print_json({"path": path, "file_bytes": file_bytes, **details})
    else:
        sheet_note = f" and the sample sheet to {sample_sheet}" if sample_sheet else ""
        seed_note = f", from seed {details['seed']}" if "seed" in details else ""
        print(f"Wrote {format_bytes(file_bytes)} to {path}{sheet_note}{seed_note}.")
    return path


def _handle_run(run: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    from popsim.analysis.experiments.api import get_dry_run_csv

    result = run(**arguments)
    if as_json:
        print_json(to_json_value(result) | {"table": result.table})
    else:
        print_result(
            result, as_json, get_dry_run_csv(arguments.get("output"), "dry_run" in arguments)
        )
    return result


def _handle_condition(condition: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    has_output, has_individuals = "output" in arguments, "individuals" in arguments
    if arguments.get("all") and not (has_individuals or has_output):
        # The matrices of all pairs would be neither printed nor written.
        arguments["pairs"] = False
    result = condition(**arguments)
    has_pairs = result.everyone and result.everyone.pair_mean is not None
    if not as_json:
        summary = result._format_summary(0 if has_output else _MAX_PRINTED_ROWS)
        print_result(summary, as_json, arguments.get("output"))
    elif has_pairs and has_individuals and not has_output:
        print_json(to_json_value(result) | {"everyone": vars(result.everyone)})
    else:
        print_json(result)
    return result


def _handle_trace(trace: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    import numpy as np

    from popsim.analysis.tracing.api import SHARED_GENEALOGY_NOTE
    from popsim.analysis.tracing.locus_times import iter_locus_labels

    if not as_json:
        return _handle_default(trace, arguments, as_json)
    times = trace(**arguments)
    summary: dict[str, Any] = {
        "samples": len(times.t_i),
        "state": times.state,
        "seed": times.seed,
        "population_seed": times.population_seed,
    }
    if times.t is not None:
        loci = times._loci
        labels = list(iter_locus_labels(loci)) if "position" in loci else loci["locus"]
        summary |= {"loci": labels, "t": times.t}
    else:
        for locus, locus_times in (("i", times.t_i), ("j", times.t_j)):
            coalesced = locus_times[~np.isnan(locus_times)]
            summary |= {
                f"uncoalesced_{locus}": len(locus_times) - len(coalesced),
                f"mean_{locus}": locus_times.mean(),
                f"mean_if_coalesced_{locus}": coalesced.mean() if len(coalesced) else np.nan,
            }
    print_json(summary | {"note": SHARED_GENEALOGY_NOTE})
    return times


def _handle_exact(exact: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    from popsim.analysis.exact_values import ALLELE_FIELDS

    if not as_json:
        return _handle_default(exact, arguments, as_json)
    result = exact(**arguments)
    fields = {name: value for name, value in to_json_value(result).items() if value not in ("", [])}
    if result.p_condition is None:
        fields = {name: value for name, value in fields.items() if name not in ALLELE_FIELDS}
    if limit := fields.pop("limit"):
        for name in ("cov", "corr"):
            limit[f"{name}_error"] = getattr(result.limit, name) - fields[name]
        fields["limit"] = limit
    print_json(fields)
    return result


def _handle_validate(validate: PublicFunction, arguments: Arguments, as_json: bool) -> Any:
    from popsim.analysis.validation.simulated_times import ENGINES

    if not as_json:
        return _handle_default(validate, arguments, as_json)
    result = validate(**arguments)
    source = ENGINES[result.engine] if result.engine else f"pairs from {arguments['times']}"
    print_json(to_json_value(result) | {"source": source})
    return result


_HANDLERS = {
    "condition": _handle_condition,
    "exact": _handle_exact,
    "export": _handle_export,
    "run": _handle_run,
    "simulate": _handle_simulate,
    "trace": _handle_trace,
    "validate": _handle_validate,
}


def run_command(command: str, arguments: Arguments, as_json: bool) -> int:
    """Run the public function that is named like `command`, and return the exit status."""
    name = command.replace("-", "_")
    function = getattr(analysis if name in analysis.__all__ else popsim, name)
    result = _HANDLERS.get(name, _handle_default)(function, arguments, as_json)
    # An inconclusive verdict is None, and is no failure.
    return EXIT_FAILED_VALIDATION if getattr(result, "passed", None) is False else 0
