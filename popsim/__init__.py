"""Breed diploid populations or take a pedigree, and get their genealogies and genotypes.

Generation 0 is the present, and generations count into the past. The public API is the
names in `__all__` here and in `popsim.analysis`.
"""

import os
from typing import TYPE_CHECKING

from popsim.model.keywords import build_public_getattr
from popsim.utils.errors import PopsimError
from popsim.utils.version import VERSION as __version__

__all__ = [
    "Info",
    "Model",
    "Pedigree",
    "PopsimError",
    "Population",
    "__version__",
    "export",
    "genealogy",
    "info",
    "load",
    "on_demand",
    "pedigree",
    "read_pedigree",
    "simulate",
]

# Python started inside a clone imports this directory, and analysis/ is then its sibling.
_clone = os.path.dirname(os.path.dirname(__file__))
if os.path.isfile(os.path.join(_clone, "analysis", "states.py")):
    __path__.append(_clone)

if TYPE_CHECKING:
    from popsim.exporters.api import export
    from popsim.exporters.to_pedigree import pedigree
    from popsim.genealogies.api import genealogy
    from popsim.io.model_loading import Model
    from popsim.io.pedigrees.api import read_pedigree
    from popsim.model.pedigrees.pedigree import Pedigree
    from popsim.sources.inspection import Info, info
    from popsim.sources.population import Population, load, on_demand
    from popsim.sources.simulation import simulate
else:
    __getattr__ = build_public_getattr(
        __name__,
        {
            "analysis": "analysis",
            "export": "exporters.api",
            "genealogy": "genealogies.api",
            "Info": "sources.inspection",
            "info": "sources.inspection",
            "Model": "io.model_loading",
            "Pedigree": "model.pedigrees.pedigree",
            "pedigree": "exporters.to_pedigree",
            "read_pedigree": "io.pedigrees.api",
            "Population": "sources.population",
            "load": "sources.population",
            "on_demand": "sources.population",
            "simulate": "sources.simulation",
        },
    )

    def __dir__() -> list[str]:
        return [*__all__, "analysis"]
