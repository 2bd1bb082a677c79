"""Small models that the tests share."""

import warnings
from pathlib import Path

import demes

DATA = Path(__file__).parent / "data"
BOTTLENECK, SPLIT = (demes.load(DATA / f"{name}.yaml") for name in ("bottleneck", "split"))
with warnings.catch_warnings(action="ignore"):  # It has two pulses at one time on purpose.
    EVERYTHING = demes.load(DATA / "everything.yaml")
MATINGS = {
    "selfing": {},
    "two sexes": {"mating": "two-sexes", "male_share": 0.3},
    "monogamy": {"mating": "monogamy"},
    "families": {"family_share": 0.6, "family_chance": 0.3},
    "two sexes, families": {"mating": "two-sexes", "family_share": 0.5, "family_chance": 0.3},
    "monogamy, families": {
        "mating": "monogamy",
        "family_share": 0.75,
        "family_generations": (0, 5),
    },
}


def build_demes_graph(*deme_list, **fields):
    return {"time_units": "generations", "demes": list(deme_list), **fields}


def build_deme(name, *epochs, **fields):
    """An epoch is a dict, or only its size."""
    epochs = [epoch if isinstance(epoch, dict) else {"start_size": epoch} for epoch in epochs]
    return {"name": name, "epochs": epochs, **fields}


def build_islands(deme_count, size, rate):
    names = [f"d{index}" for index in range(deme_count)]
    migrations = [{"demes": names, "rate": rate}]
    return build_demes_graph(*(build_deme(name, size) for name in names), migrations=migrations)
