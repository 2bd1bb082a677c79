"""The model in SLiM, timed by SLiM's own clock so that its startup is not counted."""

import subprocess
from pathlib import Path

from benchmarks.timing import RECOMBINATION, SELFING, Trial

# The generations between two simplifications. Each peer runs at its fastest.
SIMPLIFICATION_INTERVALS = (5, 20, 100)
_SLIM_SCRIPT = """
initialize() {{
    initializeSLiMOptions(preventIncidentalSelfing=T, randomizeCallbacks=F);
    {recording}
    initializeMutationRate(0);
    initializeMutationType("m1", 0.5, "f", 0.0);
    initializeGenomicElementType("g1", m1, 1.0);
    initializeGenomicElement(g1, 0, 1);
    initializeRecombinationRate({recombination});
}}
1 early() {{
    sim.addSubpop("p1", {size});
    p1.setSelfingRate({selfing});
    defineConstant("START", clock("mono"));
}}
{after} early() {{
    catn(clock("mono") - START);
    sim.simulationFinished();
}}
"""


def build_slim_trial(
    directory: Path, size: int, generations: int, simplify_every: int | None
) -> Trial:
    """Return a trial of one birth. Without `simplify_every`, nothing is recorded."""
    recording = f"initializeTreeSeq(recordMutations=F, simplificationInterval={simplify_every});"
    script = directory / f"model-{size}-{simplify_every}.slim"
    script.write_text(
        _SLIM_SCRIPT.format(
            recording=recording if simplify_every else "",
            size=size,
            selfing=SELFING,
            recombination=RECOMBINATION,
            after=generations + 1,
        )
    )

    def run_trial() -> float:
        output = subprocess.run(
            ["slim", "-s", "1", script], capture_output=True, text=True, check=True
        )
        return float(output.stdout.split()[-1]) / (size * generations)

    return run_trial
