"""Which of a model's options have no effect on its pedigree."""

from popsim.model.model import ParsedModel
from popsim.model.options import list_part_options


def list_options_unused_by_pedigree(model: ParsedModel) -> list[str]:
    """Under selection the genome determines fitness, and so the parents. `positions` never does."""
    return ["positions"] if model.natural_selection else list_part_options("genome")
