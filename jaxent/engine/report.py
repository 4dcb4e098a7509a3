"""What a run says about itself, and the verdict."""

import math
import textwrap
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import is_traced
from jaxent._base.measured import Measured
from jaxent.engine.chains import Walk
from jaxent.engine.warmup import History

TRACE_POINTS = 64

_ADVICE = {
    "start": "`init` is outside the support, or the potential is not finite there. Call without `jit` for the cause.",
    "precision": "The floating-point type is too coarse: a coordinate's spread is lost beside its mean, or the "
    "potential's changes beside its value. Subtract the offset, or use float64.",
    "warm-up": "The chains were still drifting, or had not forgotten their past, when the warm-up ended. The density "
    "may be improper, or have separated modes, very heavy tails or a funnel. Check that it integrates, or "
    "reparametrise. If you set `warmup`, raise it.",
    "ladder": "Too few replicas had crossed the ladder of temperatures. Give `Tempered` more `rungs`, or less `reach`.",
    "rhat": "The chains disagree with each other or with their own past. For separated modes, use "
    "method=jaxent.Tempered(). Otherwise run for longer.",
    "divergences": "Trajectories blow up even with short steps, so part of the law is out of reach, as in a funnel. "
    "Reparametrise (non-centre a hierarchy, take the logarithm of a scale), or set a smaller step.",
    "undefined": "Chains often met a NaN or infinite potential, and the law was cut off there. If that is a bound, "
    "declare it with `support=`. If it is an overflow, use a stable form such as `jnp.logaddexp`.",
    "weights": "Almost all the weight rests on a few draws. Use a narrower smoothing, or the support itself.",
    "values": "`fn` returned NaN or infinity for some draws.",
    "tolerance": "The tolerance was not met within `max_steps`. Raise it or `chains`, or loosen `rtol` or `atol`. An "
    "event that was never seen, or a function with infinite variance, never meets it.",
    "interrupted": "The run was interrupted. What had been finished is kept.",
}


class Trace(NamedTuple):
    """The paper's conv(M): the mean of ‖x‖² over all chains and their first M kept states. It should level off."""

    states: Array
    conv: Array


class Report(eqx.Module):
    """The diagnostics of a run. Print it.

    Attributes:
        converged: the verdict. `advice` says what to do if it is false.
        rhat: nested R-hat for each entry of the point, or of `fn`'s value. NaN if there is nothing to compare.
        ess: the effective sample size of each entry's mean.
        divergences: transitions after the warm-up that blew up, or met a NaN or infinite potential.
        step_size: the step of the integrator; for the default method, in units of the tuned scales.
        acceptance: the mean probability that a transition is accepted.
        gradients: evaluations of the gradient over all chains, warm-up included.
        warmup: transitions discarded.
        thin: transitions between two kept states.
        kept: states kept from each chain.
        trace: the paper's conv(M).
        log_evidence: under `Tempered`, log ∫ exp(−potential) as (value, stderr). Otherwise None.
    """

    converged: Array
    rhat: Any
    ess: Any
    divergences: Array
    step_size: Array
    acceptance: Array
    gradients: Array
    warmup: Array
    thin: Array
    kept: Array
    trace: Trace
    log_evidence: Measured | None
    _faults: dict[str, Array]
    chains: int = eqx.field(static=True)
    _exact: bool = eqx.field(static=True)
    _cost: str = eqx.field(static=True)

    @property
    def advice(self) -> list[str]:
        """One line for each fault found."""
        return [text for name, text in _ADVICE.items() if np.asarray(self._faults.get(name, False)).any()]

    def __str__(self) -> str:
        if is_traced(self):
            return "Report (traced)"
        return jax.tree.map(np.asarray, self)._text()

    def _text(self) -> str:
        if self.converged.ndim:
            head = f"{int(self.converged.sum())} of {self.converged.size} runs converged"
            return "\n".join([head, *map(_bullet, self.advice)])
        rhat, ess = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(t)]) for t in (self.rhat, self.ess))
        rhat_text = "not available" if np.isnan(rhat).all() else f"at most {np.nanmax(rhat):.3f}"
        step = "" if np.isnan(self.step_size) else f"step {float(self.step_size):.3g}; "
        verdict = "Converged" if self.converged else "NOT converged"
        lines = [
            f"{verdict}: {self.chains:,} chains × {int(self.kept):,} states, "
            f"thinned by {int(self.thin):,}, after {int(self.warmup):,} of warm-up",
            f"  R-hat {rhat_text}; effective sample size at least {np.min(ess):,.0f}; "
            f"{int(self.divergences):,} divergences",
            f"  {step}{float(self.acceptance):.0%} accepted; {float(self.gradients):,.0f} {self._cost}",
        ]
        if self.log_evidence is not None:
            lines.append("  log evidence {:.5g} ± {:.2g}".format(*self.log_evidence))
        notes = self.advice
        if not notes and np.min(ess) < 100:
            notes.append("The effective sample is small. Ask for more draws before you trust a mean.")
        if not self._exact:
            notes.append("This scheme is biased by its step, and no error here counts that. Halve the step to see it.")
        return "\n".join([*lines, *map(_bullet, notes)])

    __repr__ = __str__


def _bullet(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="  - ", subsequent_indent="    ")


def make_report(
    walk: Walk, history: History, *, rhat: Any, ess: Any, thin: Array, kept: Array, trace: Trace, **faults: Array
) -> Report:
    """Judge a run. `faults` are those that only the caller can see."""
    tally, chains = walk.tally, walk.chains.count
    rhats, sizes = (jnp.concatenate([a.ravel().astype(jnp.float32) for a in jax.tree.leaves(t)]) for t in (rhat, ess))
    states = kept.astype(jnp.float32)
    transitions = chains * (states * thin.astype(jnp.float32) + history.owed.astype(jnp.float32))

    # Even in equilibrium, superchains differ by the noise of their means. Allow for that, and for R-hat = 1.01.
    groups = max(chains // history.family, 2)
    time = jnp.minimum(1 + 2 * history.memory / thin.astype(jnp.float32), states / 2 + 0.5)
    noise = 2 * time / (history.family * states) * (1 + 5 * math.sqrt(2 / groups) + 10 / groups)
    disagree = jnp.any(1 - 1 / rhats**2 > 0.02 + noise) | faults.pop("drift", False)

    # Mass that the chains cannot reach matters once it rivals the statistical error.
    error = jax.lax.rsqrt(jnp.maximum(sizes.min(), 1))
    trapped, undefined = tally.trapped.sum(), tally.undefined.sum()
    # The tuning shortens the step to avoid blow-ups. If they go on at hundreds of steps a trajectory, no step will do.
    steps = tally.gradients * chains / transitions
    funnel = (tally.divergent.sum() > 20) & (tally.divergent.sum() / transitions * steps > 0.2) & (steps > 30)
    faults |= {
        "start": ~history.valid,
        "precision": history.coarse & history.valid,
        "warm-up": ~history.settled & history.valid,
        "ladder": ~history.settled & ~walk.kernel.is_ready(walk.chains),
        "rhat": disagree,
        "divergences": funnel
        | (trapped > (jnp.maximum(2, 0.002 * error * transitions) if walk.kernel.is_exact else 0)),
        "undefined": undefined > jnp.maximum(2, 0.5 * error * transitions),
    }
    return Report(
        converged=~jnp.any(jnp.stack(list(faults.values()))),
        rhat=rhat,
        ess=ess,
        divergences=jnp.minimum(tally.divergent.sum() + undefined, 2e9).astype(jnp.int32),
        step_size=jnp.asarray(walk.kernel.step),  # type: ignore[attr-defined]
        acceptance=tally.acceptance.sum() / transitions,
        gradients=history.gradients + tally.gradients * chains,
        warmup=history.transitions,
        thin=thin,
        kept=kept,
        trace=trace,
        log_evidence=walk.kernel.log_evidence(walk.chains),
        _faults=faults,
        chains=chains,
        _exact=walk.kernel.is_exact,
        _cost=walk.kernel.cost,
    )
