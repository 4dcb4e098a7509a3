"""jaxent: a sampling engine in JAX. From what you know to realisations that honour it, with error bars.

Names are loaded on first use, so importing jaxent is quick and neither imports JAX nor changes its settings.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxent._base.errors import ConvergenceError, ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from jaxent._base.alarms import unchecked
    from jaxent._base.costly import Costly
    from jaxent.engine.api import expect, sample
    from jaxent.engine.diagnostics.report import Report
    from jaxent.engine.estimators.expectation import Estimate
    from jaxent.engine.kernels.gibbs import Gibbs
    from jaxent.engine.kernels.hamiltonian import Adjusted, Hamiltonian
    from jaxent.engine.kernels.langevin import BAOAB, AdaptiveVerlet, Euler, SemiImplicit, StormerVerlet
    from jaxent.engine.kernels.metropolis import MetropolisHastings, RandomWalk
    from jaxent.engine.kernels.tempering import Tempered
    from jaxent.engine.persistent import State
    from jaxent.engine.run import Run
    from jaxent.engine.targets.numpyro import from_numpyro
    from jaxent.engine.targets.structured import Correlation, Ordered, Simplex
    from jaxent.engine.targets.supports import Box, Polytope, Positive, PositiveDefinite, Region, Smoothed
    from jaxent.io.meshes import read_mesh
    from jaxent.io.models import load, save
    from jaxent.io.records import read_record, write_record
    from jaxent.io.spectra import read_spectrum
    from jaxent.io.tables import read_table
    from jaxent.io.vtk import write_vtk

__version__ = "0.2.0"

__all__ = [
    "BAOAB",
    "AdaptiveVerlet",
    "Adjusted",
    "Box",
    "ConvergenceError",
    "ConvergenceWarning",
    "Correlation",
    "Costly",
    "DataWarning",
    "Estimate",
    "Euler",
    "Gibbs",
    "Hamiltonian",
    "InputError",
    "MetropolisHastings",
    "Ordered",
    "Polytope",
    "Positive",
    "PositiveDefinite",
    "RandomWalk",
    "Region",
    "Report",
    "Run",
    "SemiImplicit",
    "Simplex",
    "Smoothed",
    "State",
    "StormerVerlet",
    "Tempered",
    "expect",
    "from_numpyro",
    "load",
    "read_mesh",
    "read_record",
    "read_spectrum",
    "read_table",
    "sample",
    "save",
    "unchecked",
    "write_record",
    "write_vtk",
]

_HOMES = {
    "_base.alarms": ("unchecked",),
    "_base.costly": ("Costly",),
    "engine.kernels.hamiltonian": ("Adjusted", "Hamiltonian"),
    "engine.api": ("expect", "sample"),
    "engine.kernels.gibbs": ("Gibbs",),
    "engine.kernels.metropolis": ("MetropolisHastings", "RandomWalk"),
    "engine.estimators.expectation": ("Estimate",),
    "engine.kernels.tempering": ("Tempered",),
    "engine.diagnostics.report": ("Report",),
    "engine.persistent": ("State",),
    "engine.run": ("Run",),
    "engine.targets.numpyro": ("from_numpyro",),
    "engine.targets.structured": ("Correlation", "Ordered", "Simplex"),
    "engine.targets.supports": ("Box", "Polytope", "Positive", "PositiveDefinite", "Region", "Smoothed"),
    "engine.kernels.langevin": ("BAOAB", "AdaptiveVerlet", "Euler", "SemiImplicit", "StormerVerlet"),
    "io.meshes": ("read_mesh",),
    "io.models": ("load", "save"),
    "io.records": ("read_record", "write_record"),
    "io.spectra": ("read_spectrum",),
    "io.tables": ("read_table",),
    "io.vtk": ("write_vtk",),
}


_PACKAGES = (
    "chaos",
    "fields",
    "filtering",
    "marginals",
    "matrices",
    "maxent",
    "mixtures",
    "plom",
    "plot",
    "rare",
    "reduction",
    "seismic",
    "vectors",
)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"jaxent.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxent.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxent' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
