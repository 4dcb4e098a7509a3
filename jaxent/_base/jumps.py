"""Finds jumps that move with a parameter. Autodiff cannot see the probability that crosses them."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float, PyTree

from jaxent._base.errors import InputError
from jaxent._base.traces import body_of, inner_programs

_POINT = 1
_PARAMETER = 2
"""The two bits that mark what a value depends on."""
_STEPS = frozenset(
    {"floor", "ceil", "round", "rint", "trunc", "sign", "heaviside", "rem", "remainder", "fmod", "floor_divide"}
)
_HARMLESS = frozenset({"eq", "ne", "is_finite", "isnan", "isinf", "isfinite"})  # True on sets of no probability.
_CONTINUOUS = frozenset(
    {"elu", "selu", "leaky_relu", "hard_tanh", "sparse_plus", "fmax", "fmin", "_interp", "_geomspace", "logmeanexp"}
    | {"quantile", "nanquantile", "percentile", "nanpercentile", "_lstsq", "expm", "expm_frechet", "polar"}
    | {"solve_sylvester", "rsf2csf", "copysign", "gammasgn", "unwrap"}
)
"""JAX's own calls that compare only to choose between formulas that agree where they meet, or to find a sign."""


def _has_own_derivative(step: core.JaxprEqn) -> bool:
    return step.primitive.name.startswith("custom_") or step.params.get("name") in _CONTINUOUS


def _is_real(variable: core.Var) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _follow(jaxpr: core.Jaxpr, marks: Sequence[int]) -> list[int]:
    """What each output depends on, given that of each input."""
    known = dict(zip(jaxpr.invars, marks, strict=True))

    def read(atom: core.Var | core.Literal) -> int:
        return 0 if isinstance(atom, core.Literal) else known.get(atom, 0)

    for step in jaxpr.eqns:
        inputs = list(map(read, step.invars))
        name = str(step.params.get("name", step.primitive.name))
        mark = _POINT * any(m & _POINT for m in inputs) | _PARAMETER * any(m & _PARAMETER for m in inputs)
        inner = inner_programs(step)
        outputs = [mark & _POINT if name == "stop_gradient" else mark] * len(step.outvars)
        smooth = list(map(_is_real, step.outvars))
        if inner and name not in _STEPS | _HARMLESS and not _has_own_derivative(step):
            if "name" in step.params and len(inner[0].invars) == len(inputs):
                outputs = _follow(inner[0], inputs)
            else:  # In a loop or a branch, any real value may depend on anything.
                for body in inner:
                    _follow(body, [mark if _is_real(variable) else 0 for variable in body.invars])
        elif mark == _POINT | _PARAMETER and name not in _HARMLESS and (name in _STEPS or not any(smooth)):
            raise InputError(
                f"A parameter that is being differentiated meets the point in `{name}`, so it may move a jump or a "
                "bound, and the gradient would miss that. Smooth the step, or write a kink with `jnp.maximum`, "
                "`jnp.abs` or `jnp.clip`. If the result is continuous there, wrap what is compared in "
                "`jax.lax.stop_gradient`. For a threshold's sensitivity, use `rare.probability`."
            )
        known |= {v: m if real else m & _POINT for v, m, real in zip(step.outvars, outputs, smooth, strict=True)}
    return list(map(read, jaxpr.outvars))


def has_jumps(function: Callable[[PyTree[Array]], PyTree[Array]], point: PyTree[Array]) -> bool:
    """Whether the function compares or rounds a value that depends on the point."""
    jaxpr = body_of(jax.make_jaxpr(lambda point: function(point))(point))
    try:
        _follow(jaxpr, [_POINT | _PARAMETER] * len(jaxpr.invars))
    except InputError:
        return True
    return False


def refuse_moving_jumps(
    function: Callable[[Array, PyTree], PyTree], parameters: Float[Array, " entries"], point: PyTree[Array]
) -> None:
    """Raise if `function(parameters, point)` compares or rounds a value that depends on both."""
    jaxpr = body_of(jax.make_jaxpr(function)(parameters, point))
    _follow(jaxpr, [_PARAMETER] + [_POINT] * (len(jaxpr.invars) - 1))
