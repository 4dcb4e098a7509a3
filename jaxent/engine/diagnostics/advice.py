"""The words for a run's faults: the cause, the parameters at fault, and the cure."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Bool, Float

from jaxent.engine.diagnostics.causes import Causes
from jaxent.engine.kernels.hamiltonian import COARSE_ROUNDING

_MOST_NAMED = 4
_FUNNEL_CORRELATION = 0.5
"""Between a coordinate and the law's narrowness. Below it, no parameter is named as a funnel's scale."""
_CLEAR_DRIFT = 2.7
"""In standard errors, beyond the largest that chance would give."""
_FLOAT64 = 'Turn on float64 with jax.config.update("jax_enable_x64", True), and pass `init` and the data in it'
_FUNNEL_CURE = "Reparametrise (non-centre a hierarchy, take the logarithm of a scale)"
NOWHERE_FINITE = (
    "The potential is not finite at any chain of the state. Look for NaN in `args`, or start from an `init`."
)
_GO_ON = "To go on from where the chains are, pass the result's `.state` in place of `init`."

_PLAIN = {
    "start": "`init` is outside the support, or the potential is not finite there. Call without `jit` for the cause.",
    "state": NOWHERE_FINITE,
    "ladder": "Too few replicas had crossed the ladder of temperatures. Give `Tempered` more `rungs`, or less `reach`.",
    "undefined": "Chains often met a NaN or infinite potential, and the law was cut off there. If that is a bound, "
    "declare it with `support=`. If it is an overflow, use a stable form such as `jnp.logaddexp`.",
    "weights": "Almost all the weight rests on a few draws. Use a narrower smoothing, or the support itself.",
    "values": "`fn` returned NaN or infinity for some draws.",
    "budget": f"`max_gradients` was too small to finish the warm-up, or to keep all draws. Raise it. {_GO_ON}",
    "lag": "The law has moved faster than these `steps` can follow. Take more, or leave `steps` out for one call.",
    "unsettled": "The chains of this state had not settled, so they may share a bias that no error shows. To let them "
    "settle, leave `steps` out for one call.",
    "tolerance": "The tolerance was not met, and is out of reach of `max_steps` or `max_gradients`. Raise those or "
    "`chains`, or loosen `rtol` or `atol`. An event that was never seen, or a function with infinite variance, never "
    f"meets it. {_GO_ON}",
    "interrupted": "The run was interrupted. What had been finished is kept.",
}
_NAMED_CORRELATION = 0.7
"""A coordinate is named as slow if it has this share of the largest correlation."""


def advise(
    faults: Mapping[str, bool], causes: Causes, name: Callable[[int], str], disagreeing: Callable[[], list[str]]
) -> list[str]:
    """One line for each fault, all of host values.

    Args:
        name: that of a coordinate.
        disagreeing: the names of the entries whose R-hat is high, worst first.
    """
    worst = lambda scores, among: _listed(name(index) for index in np.argsort(-scores)[: among.sum()])
    lines = []
    if faults["precision"] and not (faults["warm-up"] and _drifts(causes).any()):
        lines.append(_precision(causes, name))  # It explains any failure to mix, whose usual advice would mislead.
    else:
        funnel = _funnel(causes, name)
        if faults["warm-up"]:
            lines.append(_warm_up(causes, worst, funnel))
        if faults["rhat"] and not (faults["warm-up"] or faults["budget"]):
            names = _listed(disagreeing())
            lines.append(
                f"The chains disagree with each other or with their own past{names and ' about '}{names}. For "
                "separated modes, use method=jaxent.Tempered(). Otherwise run for longer."
            )
        has_run_away = faults["warm-up"] and np.isinf(causes.suspects.drift).any()  # And then overflowed.
        if faults["divergences"] and not has_run_away:
            lines.append(
                "Trajectories blow up even with short steps, so part of the law is out of reach, as in a funnel. "
                f"{'' if faults['warm-up'] else funnel}{_FUNNEL_CURE}, or set a smaller step."
            )
    return lines + [text for fault, text in _PLAIN.items() if faults.get(fault)]


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _drifts(causes: Causes) -> Bool[np.ndarray, " coordinates"]:
    return np.asarray(causes.suspects.drift) > _CLEAR_DRIFT


def _precision(causes: Causes, name: Callable[[int], str]) -> str:
    if causes.rounding > COARSE_ROUNDING:
        return (
            f"The floating-point type is too coarse: rounding moves the potential by about {causes.rounding:.1g}, and "
            f"float32 does that once its terms reach 1e7. {_FLOAT64}, or take large constants out of the potential."
        )
    if piled := np.flatnonzero(causes.piled).tolist():
        return (
            f"The floating-point type is too coarse: the mass of {_listed(map(name, piled))} "
            "piles up nearer to a bound than floats can tell. Sample its logit or its logarithm instead, and write "
            "the density in that, as with `jax.nn.log_sigmoid`."
        )
    unresolved = np.flatnonzero(causes.unresolved).tolist()
    return (
        f"The floating-point type is too coarse: the spread of {_listed(map(name, unresolved))} is lost "
        f"beside its mean. Subtract the offset. Or: {_FLOAT64}. If you wrote the proposal or the updates, check "
        "first that they move every entry."
    )


def _funnel(causes: Causes, name: Callable[[int], str]) -> str:
    index = int(np.argmax(np.abs(causes.stiffening)))
    if abs(causes.stiffening[index]) < _FUNNEL_CORRELATION:
        return ""
    return f"The law narrows sharply where {name(index)} is {'large' if causes.stiffening[index] > 0 else 'small'}. "


def _warm_up(
    causes: Causes, worst: Callable[[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]], str], funnel: str
) -> str:
    correlation, drift = map(np.asarray, causes.suspects)
    longer = f"It may only need more time. {_GO_ON} With `max_gradients`, that call may spend all of it."
    if _drifts(causes).any():
        return (
            f"The chains were still drifting in {worst(drift, _drifts(causes))} when the warm-up ended. The density "
            f"may be improper there, or have very heavy tails: check that it integrates, or add a prior. {longer}"
        )
    slow = worst(correlation, correlation >= min(correlation.max(), _NAMED_CORRELATION * correlation.max()))
    if funnel:
        return f"The chains had not mixed in {slow} when the warm-up ended. {funnel}{_FUNNEL_CURE}. {longer}"
    return (
        f"The chains stay apart in {slow}, so the law has separated modes, or a long and narrow ridge. For modes, use "
        f"method=jaxent.Tempered(), or order the parameters that can swap. For a ridge, add a prior. {longer}"
    )
