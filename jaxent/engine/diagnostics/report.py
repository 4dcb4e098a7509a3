"""What a run says about itself, and the verdict."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxent._base.compiling import from_host, rule
from jaxent._base.host import xp
from jaxent._base.measured import Measured
from jaxent._base.reports import BaseReport
from jaxent._base.trees import entry_names, flatten, host_vector
from jaxent._base.types import Count, Flag, Scalar
from jaxent.engine.adaptation.warmup import WarmUpResult
from jaxent.engine.diagnostics.advice import advise
from jaxent.engine.diagnostics.causes import Causes
from jaxent.engine.kernels.base import Kernel
from jaxent.engine.kernels.tempering import Ladder
from jaxent.engine.state import Info
from jaxent.engine.targets.space import Label, coordinate_name
from jaxent.engine.window import Walk

TRACE_POINTS = 64
_LARGEST_SHARE_BETWEEN = 0.02
"""Of the variance, between superchains. It is R-hat = 1.01."""
_TRAPPED_SHARE = 0.002
"""Of the relative statistical error: the share of transitions that may blow up at the shortest step."""
_UNDEFINED_SHARE = 0.5
"""Likewise, of those that may meet a NaN. About that share of the law's mass is cut off."""
_MOST_DIVERGENCES_A_DRAW = 0.1
"""The tuning shortens the step to avoid divergences. If they stay this common, no step will do, as in a funnel."""
_SMALL_SAMPLE = 100
"""An effective sample size below which a standard error is itself too uncertain to use."""
_CHANCE = 5
"""Standard deviations of the χ² law of the variance between superchains, up to which a difference may be chance."""
_FEW_DIVERGENCES = 20
"""With no more than these, their rate is too uncertain to fail a run."""
_LARGEST_COUNT = 2e9
"""It fits an int32."""


class Trace(NamedTuple):
    """The conv(M) of Soize (2008), which should level off.

    Attributes:
        states: M, a number of kept states of each chain.
        conv: the mean of ‖x‖² over all chains and their first M kept states.
    """

    states: Int[Array, " points"]
    conv: Float[Array, " points"]


class Report(BaseReport):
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
        replaced: chains that the warm-up replaced, because they were stranded where the law has no mass.
        thin: transitions between two kept states.
        kept: states kept from each chain.
        trace: the paper's conv(M).
        chains: the number of chains.
        log_evidence: under `Tempered`, log ∫ exp(−potential) as (value, stderr). Otherwise None.
    """

    converged: Flag
    rhat: PyTree[Array]
    ess: PyTree[Array]
    divergences: Count
    step_size: Scalar
    acceptance: Scalar
    gradients: Scalar
    warmup: Count
    replaced: Count
    thin: Count
    kept: Count
    trace: Trace
    log_evidence: Measured | None
    _faults: dict[str, Flag]
    _causes: Causes
    _labels: tuple[Label, ...] = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    _exact: bool = eqx.field(static=True)
    _cost: str = eqx.field(static=True)
    _subject: str = eqx.field(static=True, default="x")
    """The name of what R-hat is about, if that is a lone array."""

    def _advice(self) -> list[str]:
        def disagreeing() -> list[str]:
            excess = np.nan_to_num(host_vector(self.rhat) - 1)
            names = entry_names(self.rhat, self._subject, ", ")
            count = np.sum(excess > max(excess.max() / 2, _LARGEST_SHARE_BETWEEN / 2))
            return [names[index] for index in np.argsort(-excess)[:count]]

        return advise(
            {name: bool(found) for name, found in self._faults.items()},
            self._causes,
            functools.partial(coordinate_name, self._labels),
            disagreeing,
        )

    def _is_bad_input(self) -> bool:
        return bool(np.any(self._faults["start"] | self._faults.get("state", False)))

    def _without(self, *faults: str) -> "Report":
        """For a verdict in which those faults do not count."""
        others = [found for name, found in self._faults.items() if name not in faults]
        return dataclasses.replace(self, converged=_is_sound(others))

    def _headline(self) -> str:
        return (
            f"{self.chains:,} chains × {int(self.kept):,} states, "
            f"thinned by {int(self.thin):,}, after {int(self.warmup):,} of warm-up"
        )

    def _figures(self) -> list[str]:
        rhat = host_vector(self.rhat)
        rhat_text = "not available" if np.isnan(rhat).all() else f"at most {np.nanmax(rhat):.3f}"
        step = "" if np.isnan(self.step_size) else f"step {float(self.step_size):.3g}; "
        lines = [
            f"R-hat {rhat_text}; effective sample size at least {np.min(host_vector(self.ess)):,.0f}; "
            f"{int(self.divergences):,} divergences",
            f"{step}{float(self.acceptance):.0%} accepted; {float(self.gradients):,.0f} {self._cost}",
        ]
        if self.log_evidence is not None:
            lines.append("log evidence {:.5g} ± {:.2g}".format(*self.log_evidence))
        return lines

    def _remarks(self) -> list[str]:
        remarks = []
        if self.converged and np.min(host_vector(self.ess)) < _SMALL_SAMPLE:
            remarks.append("The effective sample is small. Ask for more draws before you trust a mean.")
        if self.replaced:
            remarks.append(
                f"The warm-up replaced a chain {int(self.replaced):,} times, where the law has next to no mass."
            )
        if not self._exact:
            remarks.append(
                "This scheme is biased by its step, and no error here counts that. Halve the step to see it."
            )
        return remarks


@rule()
def _is_sound(faults: list[Flag]) -> Flag:
    return ~xp.any(xp.stack(faults))


def _chains_disagree(rhat: Float[Array, " entries"], warm: WarmUpResult, chains: int, thin: Count, kept: Count) -> Flag:
    """Even in equilibrium, superchains differ by the noise of their means. Allow for that, and for R-hat = 1.01."""
    states = kept.astype(xp.float32)
    groups = max(chains // warm.superchain, 2)
    autocorrelation_time = xp.minimum(1 + 2 * warm.relaxation_time / thin.astype(xp.float32), states / 2 + 0.5)
    noise = (
        2
        * autocorrelation_time
        / (warm.superchain * states)
        * (1 + _CHANCE * math.sqrt(2 / groups) + 2 * _CHANCE / groups)
    )
    return xp.any(1 - 1 / rhat**2 > _LARGEST_SHARE_BETWEEN + noise)


class Ending(NamedTuple):
    """What a report needs of a walk."""

    tally: Float[Array, " fields"]
    """The fields of `Info`, summed over the chains."""
    transitions: Count
    log_evidence: Measured | None

    @classmethod
    def of(cls, walk: Walk, chains: int) -> "Ending":
        """Of its first `chains`."""
        tally, extra = jax.tree.map(lambda array: array[..., :chains], (walk.tally, walk.chains.extra))
        return cls(xp.stack(tally).sum(1), walk.transitions, walk.kernel.log_evidence(extra))

    @classmethod
    def none(cls, walk: Walk) -> "Ending":
        zero = xp.zeros((), walk.chains.energy.dtype)
        evidence = Measured(zero, zero) if isinstance(walk.kernel, Ladder) else None
        return cls(xp.zeros(len(Info._fields), np.float32), xp.zeros((), jnp.int32), evidence)


def make_report(
    ending: Ending,
    kernel: Kernel,
    warm: WarmUpResult,
    labels: tuple[Label, ...],
    *,
    rhat: PyTree[Array],
    ess: PyTree[Array],
    thin: Count,
    kept: Count,
    trace: Trace,
    subject: str,
    **faults: Flag,
) -> Report:
    """Judge a run. `faults` are those that only the caller can see."""
    chains = warm.chains
    tally = Info(*ending.tally)
    transitions = chains * ending.transitions.astype(xp.float32)
    disagree = _chains_disagree(flatten(rhat).astype(xp.float32), warm, chains, thin, kept)

    # Mass that the chains cannot reach matters once it rivals the statistical error.
    error = 1 / xp.sqrt(xp.maximum(xp.fmin(flatten(ess), xp.inf).min().astype(xp.float32), 1))
    out_of_reach = tally.trapped > (xp.maximum(2, _TRAPPED_SHARE * error * transitions) if kernel.is_exact else 0)
    divergences_a_draw = tally.divergent / transitions * warm.relaxation_time
    faults |= {
        "start": ~warm.valid,
        "precision": warm.causes.is_coarse & warm.valid,
        "budget": warm.exhausted,
        "warm-up": ~warm.settled & warm.valid & ~warm.exhausted,
        "ladder": ~warm.settled & ~warm.ready,
        "rhat": disagree | faults.pop("drift", False),
        "divergences": out_of_reach
        | ((tally.divergent > _FEW_DIVERGENCES) & (divergences_a_draw > _MOST_DIVERGENCES_A_DRAW)),
        "undefined": tally.undefined > xp.maximum(2, _UNDEFINED_SHARE * error * transitions),
    }
    public = dict(
        converged=_is_sound(list(faults.values())),
        rhat=rhat,
        ess=ess,
        divergences=xp.minimum(tally.divergent + tally.undefined, _LARGEST_COUNT).astype(xp.int32),
        step_size=xp.asarray(getattr(kernel, "step", np.float32(np.nan))),
        acceptance=tally.acceptance / transitions,
        gradients=warm.evaluations + transitions * kernel.evaluations,
        warmup=warm.transitions,
        replaced=warm.replaced,
        thin=thin,
        kept=kept,
        trace=trace,
        log_evidence=ending.log_evidence,
    )
    return Report(
        **from_host(public),
        _faults=faults,
        _causes=warm.causes,
        _labels=labels,
        chains=chains,
        _exact=kernel.is_exact,
        _cost=kernel.evaluates,
        _subject=subject,
    )
