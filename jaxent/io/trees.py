"""Models as JSON and a list of arrays. Only the classes named here can be stored or built, and nothing is executed."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxent._base.errors import InputError

Parts: TypeAlias = dict[str, object]
"""The stored parts of one object, by name."""

# The names on the left, and each class's fields without their underscores, are part of the format.
KINDS = {
    "exact report": "_base.exact:ExactReport",
    "box": "engine.targets.supports:Box",
    "positive": "engine.targets.supports:Positive",
    "positive definite": "engine.targets.supports:PositiveDefinite",
    "polytope": "engine.targets.supports:Polytope",
    "smoothed": "engine.targets.supports:Smoothed",
    "simplex": "engine.targets.structured:Simplex",
    "ordered": "engine.targets.structured:Ordered",
    "correlation": "engine.targets.structured:Correlation",
    "run": "engine.run:Run",
    "estimate": "engine.estimators.expectation:Estimate",
    "run report": "engine.diagnostics.report:Report",
    "run trace": "engine.diagnostics.report:Trace",
    "run causes": "engine.diagnostics.causes:Causes",
    "run suspects": "engine.diagnostics.mixing:Suspects",
    "leaf label": "engine.targets.space:Label",
    "chain state": "engine.persistent:State",
    "chain memory": "engine.persistent:Memory",
    "chain tally": "engine.state:Info",
    "adjusted": "engine.kernels.hamiltonian:Adjusted",
    "hamiltonian": "engine.kernels.hamiltonian:Hamiltonian",
    "tempered": "engine.kernels.tempering:Tempered",
    "random walk": "engine.kernels.metropolis:RandomWalk",
    "stormer-verlet": "engine.kernels.langevin:StormerVerlet",
    "adaptive verlet": "engine.kernels.langevin:AdaptiveVerlet",
    "baoab": "engine.kernels.langevin:BAOAB",
    "euler": "engine.kernels.langevin:Euler",
    "semi-implicit": "engine.kernels.langevin:SemiImplicit",
    "hmc kernel": "engine.kernels.hamiltonian:GeneralisedHMC",
    "metropolis kernel": "engine.kernels.metropolis:Metropolis",
    "mass matrix": "engine.kernels.mass:MassMatrix",
    "ladder": "engine.kernels.tempering:Ladder",
    "ladder replicas": "engine.kernels.tempering:Replicas",
    "ladder reference": "engine.targets.bridge:Reference",
    "no tuner": "engine.adaptation.tuner:Tuner",
    "hmc tuner": "engine.adaptation.hamiltonian:HamiltonianTuner",
    "hmc errors": "engine.adaptation.step_size:Errors",
    "metropolis tuner": "engine.adaptation.metropolis:MetropolisTuner",
    "ladder tuner": "engine.adaptation.ladder:LadderTuner",
    "maxent model": "maxent.model:Model",
    "maxent report": "maxent.report:Report",
    "reweighted": "maxent.reweighting:Reweighted",
    "full ensemble": "matrices.full:FullEnsemble",
    "pattern ensemble": "matrices.patterned:PatternEnsemble",
    "pattern factors": "matrices.factors:Factors",
    "positive expansion": "matrices.expansion:PositiveExpansion",
    "expansion features": "matrices.expansion:ExpansionFeatures",
    "table model": "plom.model:Model",
    "table tilt": "plom.tilts:Tilt",
    "table report": "plom.report:Report",
    "table layout": "plom.layout:Layout",
    "table column": "plom.columns:Column",
    "table generator": "plom.generator:Generator",
    "table grades": "plom.grades:Grades",
    "table categorical": "plom.layout:Categorical",
    "table rows": "plom.features:Given",
    "table rules": "plom.rules:Rules",
    "table scale": "plom.steps:Scale",
    "table sum": "plom.sums:Sum",
    "table order": "plom.rules:Order",
    "table blank": "plom.gaps:Blank",
    "table lift": "plom.lifts:Lift",
    "table features": "plom.features:Features",
    "table warp": "plom.warps:Warp",
    "table surface": "plom.regression:Surface",
    "table patches": "plom.patches:Patches",
    "table patch generator": "plom.patches:PatchGenerator",
    "covariance family": "_gp.families:Family",
    "manifold": "plom.manifold:Manifold",
    "manifold summary": "plom.manifold:Summary",
    "reduced law": "plom.reduced:Reduced",
    "replicas": "plom.reduced:Replicas",
    "replica state": "plom.reduced:State",
    "normal": "marginals.named:Normal",
    "lognormal": "marginals.named:LogNormal",
    "gumbel": "marginals.named:Gumbel",
    "weibull": "marginals.named:Weibull",
    "uniform": "marginals.named:Uniform",
    "tabulated marginal": "marginals.core:Tabulated",
    "correlation map": "marginals.hermite:CorrelationMap",
    "grid": "fields.domains:Grid",
    "points": "fields.domains:Points",
    "mesh": "fields.domains:Mesh",
    "sum kernel": "fields.kernels:Sum",
    "nugget kernel": "fields.kernels:Nugget",
    "spline kernel": "fields.kernels:Spline",
    "image kernel": "fields.underlying:Image",
    "exponential kernel": "fields.radial:Exponential",
    "squared exponential kernel": "fields.radial:SquaredExponential",
    "matern kernel": "fields.radial:Matern",
    "spherical kernel": "fields.radial:Spherical",
    "separable kernel": "fields.kernels:Separable",
    "function kernel": "fields.kernels:Function",
    "periodic kernel": "fields.kernels:Periodic",
    "warped kernel": "fields.underlying:Warped",
    "circulant sampler": "fields.samplers:Circulant",
    "factor sampler": "fields.samplers:Factor",
    "wave sampler": "fields.samplers:Waves",
    "markov sampler": "fields.samplers:Markov",
    "kriged sampler": "fields.corrections:Kriged",
    "corrected sampler": "fields.corrections:Corrected",
    "kriging weights": "fields.kriging:Weights",
    "sequential sampler": "fields.sequential:Sequential",
    "added sampler": "fields.samplers:Added",
    "unit sampler": "fields.samplers:Unit",
    "gaussian field": "fields.gaussians:GaussianField",
    "gaussian field report": "fields.reports:Report",
    "mesh field report": "fields.reports:MeshReport",
    "kriging report": "fields.reports:KrigingReport",
    "observations": "fields.observations:Observations",
    "observations with a trend": "fields.observations:WithTrend",
    "kernel fit": "fields.fits:KernelFit",
    "kernel fit report": "fields.fits:FitReport",
    "variogram": "fields.variograms:Variogram",
    "translation field": "fields.translations:TranslationField",
    "translation report": "fields.translations:Report",
    "translation report in detail": "fields.translations:DetailedReport",
    "point map": "fields.translations:PointMap",
    "langevin field": "fields.langevins:LangevinField",
    "langevin report": "fields.langevins:Report",
    "langevin variation": "fields.varying:Variation",
    "matrix field": "fields.tensors:MatrixField",
    "field expansion": "fields.expansions:Expansion",
    "processes": "fields.waves:Processes",
    "processes report": "fields.waves:Report",
    "motion model": "seismic.model:Model",
    "motion report": "seismic.model:Report",
    "motion report in detail": "seismic.model:DetailedReport",
    "motion intensities": "seismic.measures:Intensities",
    "motion features": "seismic.motions:MotionFeatures",
    "motion shaping": "seismic.motions:Shaping",
    "accept-reject": "marginals.rejection:Rejection",
    "gaussian vector": "vectors.gaussians:GaussianVector",
    "nataf vector": "vectors.translations:NatafVector",
    "chaos expansion": "chaos.expansion:Expansion",
    "chaos report": "chaos.expansion:Report",
    "chaos family": "chaos.families:Family",
    "mixture": "mixtures.model:Mixture",
    "mixture report": "mixtures.model:Report",
    "filtered states": "filtering.model:Filtered",
    "filter report": "filtering.model:Report",
    "kalman states": "filtering.kalman:KalmanFiltered",
    "kalman report": "filtering.kalman:KalmanReport",
    "measured": "_base.measured:Measured",
    "reduced model": "reduction.model:Reduced",
    "reduction report": "reduction.model:Report",
    "oscillators": "seismic.oscillators:Oscillators",
    "oscillator bank": "seismic.oscillators:Bank",
}
# From a field to a keyword of `load`.
_FUNCTIONS = {"features": "features", "function": "kernel", "trend": "mean", "density": "density", "system": "system"}
_FUNCTIONS["unknown_trend"] = "trend"
_RENAMED = {"kriging report": {"advice": "cure"}}
"""Parts that older files hold under another name."""
_NAMES = {f"jaxent.{place}": kind for kind, place in KINDS.items()}


@dataclasses.dataclass(frozen=True)
class Handed:
    """Stands for something of the user's that must be handed to `load`, under this keyword."""

    keyword: str
    default: object = None


def _take(handed: Parts, keyword: str, default: object = None) -> object:
    """Several functions under one keyword are handed in as a list, which is used up in order."""
    value = handed.get(keyword, default)
    value = (value.pop(0) if value else None) if keyword == "kernel" and isinstance(value, list) else value
    if value is None:
        raise InputError(f"This model was made with your own `{keyword}`. Hand it in again: load(path, {keyword}=...).")
    return value


def kind_of(value: object) -> str | None:
    return _NAMES.get(f"{type(value).__module__}:{type(value).__name__}")


def _is_function(value: object) -> bool:
    return callable(value) and kind_of(value) is None


def _fields(cls: type) -> dict[str, str]:
    names = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    return {name.lstrip("_"): name for name in names}


def encode(value: object, arrays: list[np.ndarray], special: Mapping[str, Callable[..., Parts]]) -> object:
    """`special[kind]` gives the parts of a kind that is not stored field by field."""
    again = functools.partial(encode, arrays=arrays, special=special)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(value))
        return {"device array" if isinstance(value, jax.Array) else "array": len(arrays) - 1}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return {"float": repr(value)}
    if isinstance(value, Handed):
        return {"handed": [value.keyword, again(value.default)]}
    if kind := kind_of(value):
        parts = (
            special[kind](value) if kind in special else {s: getattr(value, n) for s, n in _fields(type(value)).items()}
        )
        parts |= {
            name: Handed(_FUNCTIONS[name]) for name, part in parts.items() if name in _FUNCTIONS and _is_function(part)
        }
        return {"kind": kind, "parts": {name: again(part) for name, part in parts.items()}}
    if type(value) is dict:
        return {"dict": [[again(key), again(part)] for key, part in value.items()]}
    if type(value) is list or type(value) is tuple:
        return {type(value).__name__: list(map(again, value))}
    raise InputError(f"A {type(value).__name__} cannot be stored. Use dictionaries, lists and tuples of arrays.")


def decode(
    node: object, arrays: Callable[[int], np.ndarray], special: Mapping[str, Callable[..., object]], handed: Parts
) -> object:
    """`special[kind]` builds a kind that is not stored field by field."""
    again = functools.partial(decode, arrays=arrays, special=special, handed=handed)
    if not isinstance(node, dict):
        return node
    if "kind" in node:
        renamed = _RENAMED.get(node["kind"], {})
        parts = {renamed.get(name, name): again(part) for name, part in node["parts"].items()}
        if node["kind"] in special:
            return special[node["kind"]](**parts)
        module, name = KINDS[node["kind"]].split(":")
        cls = getattr(importlib.import_module(f"jaxent.{module}"), name)
        if issubclass(cls, tuple):
            return cls(**parts)
        built = object.__new__(cls)
        # A field that is newer than the file has a default.
        defaults = {
            f.name.lstrip("_"): f.default for f in dataclasses.fields(cls) if f.default is not dataclasses.MISSING
        }
        for stored, field in _fields(cls).items():
            object.__setattr__(built, field, (defaults | parts)[stored])
        return built
    ((tag, content),) = node.items()
    if tag == "handed":
        return _take(handed, content[0], again(content[1]))
    if tag == "device array":
        array = arrays(content)
        if array.dtype == np.float64 and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise InputError('This model is in float64. First call jax.config.update("jax_enable_x64", True).')
        return jnp.asarray(array)
    readers: dict[str, Callable[..., object]] = {
        "array": lambda index: arrays(index)[()],
        "float": float,
        "dict": lambda pairs: {again(key): again(part) for key, part in pairs},
        "list": lambda parts: list(map(again, parts)),
        "tuple": lambda parts: tuple(map(again, parts)),
    }
    return readers[tag](content)
