"""What `jaxent.sample` returns."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxent._base.alarms import deliver
from jaxent._base.checks import check_count, is_traced, refuse_gradients
from jaxent._base.devices import on_the_inputs_device
from jaxent._base.errors import InputError
from jaxent.engine.adaptation.warmup import own_chains
from jaxent.engine.diagnostics.arviz import to_arviz
from jaxent.engine.diagnostics.report import Report
from jaxent.engine.diagnostics.summary import summary_table
from jaxent.engine.draws import Filled, Plan, Room, check_room, fill
from jaxent.engine.persistent import State
from jaxent.engine.targets.numpyro import Posterior
from jaxent.engine.targets.predictive import predict
from jaxent.engine.window import Walk

if TYPE_CHECKING:
    import pandas as pd
    from xarray import DataTree


class Run(eqx.Module):
    """The result of `jaxent.sample`.

    Attributes:
        draws: a pytree like `init`, whose leaves are (chains, draws, *shape).
        weights: None, or (chains, draws) that sum to one, which every average of the draws must use. Only
            `AdaptiveVerlet` and a reweighted `Smoothed` support give them.
        report: the diagnostics and the verdict.
        state: the chains after their last draw, with their tuning. Pass it to the next call in place of `init`.
    """

    draws: PyTree[Float[Array, "chains draws ..."]]
    weights: Float[Array, "chains draws"] | None
    report: Report
    state: State
    _sequel: tuple[Plan, Walk] | None
    """How `extend` goes on. It holds the potential, so a run that was loaded has none."""
    _rest: Room
    """All that was kept but the draws themselves."""
    _model: Posterior | None
    """The NumPyro model, if that is what was sampled."""

    @on_the_inputs_device
    def extend(self, draws: int, *, progress: bool | None = None, throw: bool = False) -> "Run":
        """Continue the chains from their last state.

        Args:
            draws: how many more to keep from each chain.
            progress: whether to show a bar.
            throw: raise instead of warning when the chains have not converged.

        Returns:
            A run with the old and the new draws, which are those that one longer run would have given.
        """
        more = check_count(draws, "draws")
        if self.report.converged.ndim:
            raise InputError("These are several runs from `jax.vmap`. Extend them inside `jax.vmap` too.")
        if self._sequel is None:
            raise InputError("A file holds no potential. Go on with jaxent.sample(potential, run.state, key=key).")
        plan, walk = self._sequel
        chains, length = self._rest.divergences.shape
        check_room(plan.driver.target, chains, length + more)
        plan = refuse_gradients(plan, "An extended run cannot be differentiated. Ask for all its draws at once.")
        plan = plan.for_draws(walk, more)
        dtype = plan.driver.target.space.dtype  # The diagnostics take integer sites as floats too.
        old = self._rest._replace(points=jax.tree.map(lambda leaf: leaf.astype(dtype), self._arrays))
        filled = fill(plan, walk, old, length + more, progress)
        state = dataclasses.replace(self.state, _chains=own_chains(filled.end.chains, chains))
        run = make_run(plan, filled, state, self._model)
        return deliver(run, run.report, throw=throw)

    def summary(self) -> "pd.DataFrame":
        """Summarise the draws. Any weights are applied.

        Returns:
            One row for each entry of the point, such as `theta[0]`. The columns are `mean`, `sd`, the quantiles `5%`,
                `50%` and `95%`, the mean's standard error `mcse_mean`, the effective sample size of the ranks
                `ess_bulk`, and the nested R-hat `r_hat`.
        """
        self._check_single("summary")
        return summary_table(self._arrays, self.weights, self.report)

    @on_the_inputs_device
    def predict(self, key: PRNGKeyArray, *args: object, **kwargs: object) -> dict[str, Array]:
        """Run the NumPyro model forward, once for each draw.

        The latent sites keep their draws, and any that this call adds come from their prior. An observed site gets new
        values, whether or not its observations are passed. Those that are passed still feed the sites after them.

        Args:
            key: a random key.
            *args: the model's arguments. With none at all, they are those of the fit.
            **kwargs: its keyword arguments.

        Returns:
            The observed, the deterministic and the added sites by name, each (chains, draws, *shape).

        Raises:
            InputError: if these arguments give a latent site another shape than it has in the draws.
        """
        self._check_single("predict")
        return predict(self._model, self._arrays, key, args, kwargs)

    @on_the_inputs_device
    def to_arviz(self, *, log_likelihood: bool = False, predictive: bool = False, thin: int = 1) -> "DataTree":
        """Convert the run for ArviZ.

        `sample_stats` holds `diverging` (since the draw before), `energy`, `lp` and any `weight`. A NumPyro model adds
        its `observed_data`, and its plates name the dimensions.

        Args:
            log_likelihood: add that of each observation of a NumPyro model, as `arviz.loo` needs.
            predictive: add `posterior_predictive`, which is `predict` for the fitted data. Its key follows from the
                run's.
            thin: keep one draw in so many, in all groups.

        Returns:
            An `InferenceData` under ArviZ 0.x, and an `xarray.DataTree` from ArviZ 1.0.
        """
        self._check_single("to_arviz")
        room = self._rest._replace(points=self._arrays, weights=self.weights)
        return to_arviz(room, self._model, self.state._chains.seed, log_likelihood, predictive, thin)

    @property
    def _arrays(self) -> PyTree[Float[Array, "chains draws ..."]]:
        return eqx.filter(self.draws, eqx.is_array)

    def _check_single(self, method: str) -> None:
        if is_traced(self) or self.report.converged.ndim:
            raise InputError(
                f"`{method}` needs one finished run, outside `jit`. From several, as `jax.vmap` gives them, pick one "
                "with jax.tree.map(lambda leaf: leaf[0], runs)."
            )

    def __getstate__(self) -> dict[str, object]:
        """A traced potential cannot be pickled. So a run reaches another process as it would through a file."""
        return vars(self) | {"_sequel": None, "_model": None}

    def __copy__(self, _: object = None) -> "Run":
        """It never changes."""
        return self

    __deepcopy__ = __copy__

    def __repr__(self) -> str:
        return f"Run with draws of shape {jax.tree.map(jnp.shape, self._arrays)}\n{self.report}"


def make_run(plan: Plan, filled: Filled, state: State, model: Posterior | None) -> Run:
    room, weights, report, walk, _ = filled
    held = plan.driver.target.space.held
    points = room.points if model is None else model._with_integers(room.points)
    return Run(held.restore(points), weights, report, state, (plan, walk), room._replace(points=None), model)
