"""A compiled engine for integral projection models.

Get a `Model` from `load`, or build one. Put it on a mesh with `Model.discretize`, which gives a `System`. Then
`System.analyze` says what the population will do, and `System.simulate` runs it.

Examples
--------
>>> import ipmfast
>>> system = ipmfast.load("soay").discretize(mesh=200)
>>> round(system.analyze().growth_rate, 2)
1.02
>>> system.simulate(50, {"survival_intercept": "normal(-9.65, 0.3)"}, replicates=10, seed=1).total.shape
(51, 10)
"""

import importlib
import os
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# In a clone, kernels/ and data/ lie beside the package and are linked into it. On Windows, git makes no links.
if not os.path.isdir(os.path.join(__path__[0], "kernels")):
    __path__.append(os.path.dirname(__path__[0]))

# The public names, under the modules that define them. Each is imported when first used, so that `ipmfast --help`
# waits for none of NumPy, Numba and h5py.
_HOMES = {
    "errors": ("InputError", "ModelWarning"),
    "api.lure": ("lure",),
    "api.model": ("Model", "load", "thistle", "veratrum"),
    "api.matrix": ("matrix",),
    "api.system": ("System", "ltre"),
    "api.run_files": ("open", "resume"),
    "results.run": ("Run",),
    "results.stochastic_growth": ("StochasticGrowth",),
    "results.stochastic_sensitivity": ("StochasticSensitivity", "Elasticity", "StandardErrors"),
    "analysis.years.growth": ("ForcedGrowth",),
    "results.analysis": ("Analysis",),
    "results.ltre": ("LTRE",),
    "results.sweep": ("Sweep",),
    "results.bifurcation": ("Bifurcation",),
    "storage.settings": ("Settings",),
    "storage.extinction": ("ExtinctionCurve",),
    "storage.summary": ("Summary", "Statistics"),
    "analysis.theorems.equilibria": ("Equilibrium",),
    "analysis.theorems.bounds": ("Bounds",),
    "analysis.theorems.condition": ("Condition",),
    "analysis.demography.invasion": ("Invasion",),
    "analysis.demography.life_history": ("Demography",),
    "analysis.demography.cohort": ("Cohort",),
    "analysis.demography.events": ("Event",),
    "analysis.demography.sensitivity": ("Sensitivities",),
    "analysis.demography.surface": ("Surface",),
    "analysis.checks.convergence": ("Check", "Convergence"),
    "analysis.checks.problem": ("Problem",),
}
__all__ = [
    "Analysis",
    "Bifurcation",
    "Bounds",
    "Check",
    "Cohort",
    "Condition",
    "Convergence",
    "Demography",
    "Elasticity",
    "Equilibrium",
    "Event",
    "ExtinctionCurve",
    "ForcedGrowth",
    "InputError",
    "Invasion",
    "LTRE",
    "Model",
    "ModelWarning",
    "Problem",
    "Run",
    "Sensitivities",
    "Settings",
    "StandardErrors",
    "Statistics",
    "StochasticGrowth",
    "StochasticSensitivity",
    "Summary",
    "Surface",
    "Sweep",
    "System",
    "load",
    "ltre",
    "lure",
    "matrix",
    "open",
    "resume",
    "thistle",
    "veratrum",
]

if TYPE_CHECKING:
    from ipmfast.analysis.checks.convergence import Check, Convergence
    from ipmfast.analysis.checks.problem import Problem
    from ipmfast.analysis.demography.cohort import Cohort
    from ipmfast.analysis.demography.events import Event
    from ipmfast.analysis.demography.invasion import Invasion
    from ipmfast.analysis.demography.life_history import Demography
    from ipmfast.analysis.demography.sensitivity import Sensitivities
    from ipmfast.analysis.demography.surface import Surface
    from ipmfast.analysis.theorems.bounds import Bounds
    from ipmfast.analysis.theorems.condition import Condition
    from ipmfast.analysis.theorems.equilibria import Equilibrium
    from ipmfast.analysis.years.growth import ForcedGrowth
    from ipmfast.api.lure import lure
    from ipmfast.api.matrix import matrix
    from ipmfast.api.model import Model, load, thistle, veratrum
    from ipmfast.api.run_files import open, resume
    from ipmfast.api.system import System, ltre
    from ipmfast.errors import InputError, ModelWarning
    from ipmfast.results.analysis import Analysis
    from ipmfast.results.bifurcation import Bifurcation
    from ipmfast.results.ltre import LTRE
    from ipmfast.results.run import Run
    from ipmfast.results.stochastic_growth import StochasticGrowth
    from ipmfast.results.stochastic_sensitivity import Elasticity, StandardErrors, StochasticSensitivity
    from ipmfast.results.sweep import Sweep
    from ipmfast.storage.extinction import ExtinctionCurve
    from ipmfast.storage.settings import Settings
    from ipmfast.storage.summary import Statistics, Summary
else:

    def __getattr__(name: str) -> object:
        if name == "padrino":
            return importlib.import_module("ipmfast.padrino")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"ipmfast.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
