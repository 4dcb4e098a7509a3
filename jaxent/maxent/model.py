"""A fitted law of maximum entropy."""

import dataclasses
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxent._base.alarms import deliver, require
from jaxent._base.checks import check_key, refuse_gradients
from jaxent._base.compiling import inside_a_trace
from jaxent._base.errors import ConvergenceWarning, InputError
from jaxent._base.frozen import freeze
from jaxent._base.gradients import constant
from jaxent._base.measured import Measured
from jaxent._base.precision import as_floats
from jaxent._base.sharding import shardable
from jaxent._base.trees import flatten
from jaxent._base.types import Function, Scalar
from jaxent.engine.ensemble import Ensemble, estimate_mean, exact_ensemble, independent_draws
from jaxent.engine.estimators.annealing import log_normaliser
from jaxent.engine.estimators.expectation import Estimate, answer, ask
from jaxent.engine.kernels.inversion import Inversion
from jaxent.engine.random import key_from
from jaxent.engine.state import Seed
from jaxent.engine.targets.laws import Law
from jaxent.engine.targets.space import Space, make_space
from jaxent.engine.targets.target import Target
from jaxent.maxent.report import Report
from jaxent.maxent.tilted import Tilted

_NO_TABLE_GRADIENT = "A law of one number whose features jump differentiates only through its own `expect`."
_BIASED_POTENTIAL = (
    "This model was fitted with a Langevin scheme, and its multipliers make up for that scheme's bias. Its potential, "
    "which is used here, misses the targets by that bias. Fit it without `method`."
)
_normalisers: dict[int, Measured] = {}
"""By the identity of the model, for as long as it lives."""


class Model(Law):
    """The density ∝ exp(−base(x) − ⟨multipliers, features(x)⟩) on its support.

    It can stand in for a potential in `sample`, `expect` and `rare.probability`, and for a marginal if its point is
    one number.

    Attributes:
        multipliers: a pytree like the features.
        stderr: their standard errors.
        report: each constraint's target, achieved mean and error, and the verdict.
    """

    multipliers: PyTree[Array]
    stderr: PyTree[Array]
    report: Report
    _ensemble: Ensemble
    _key: Seed

    @property
    def _law(self) -> Tilted:
        assert isinstance(self._ensemble.target, Tilted)
        return self._ensemble.target

    def potential(self, x: PyTree[ArrayLike]) -> Scalar:
        """Minus the log density, up to a constant. It does not know of the support.

        Args:
            x: one point.

        Returns:
            base(x) + ⟨multipliers, features(x)⟩.
        """
        multipliers = jnp.append(flatten(self.multipliers), self._law.multipliers[-1])
        return self._law.at(multipliers).density_potential(self._point(x))

    @shardable
    def sample(self, key: PRNGKeyArray, n: int, *, progress: bool | None = None) -> PyTree[Array]:
        """Make independent draws.

        Args:
            key: a JAX random key.
            n: the number of draws.
            progress: whether to show a bar.

        Returns:
            A pytree like `init`, whose leaves have a leading axis of `n`.
        """
        return independent_draws(self._ensemble, key, n, progress)

    def expect(
        self,
        fn: Function,
        *,
        key: PRNGKeyArray | None = None,
        args: tuple[object, ...] = (),
        rtol: PyTree[float] = 1e-2,
        atol: PyTree[float] = 0.0,
        max_steps: int | None = None,
        progress: bool | None = None,
        throw: bool = False,
    ) -> Estimate:
        """Estimate an expectation under this law, like `jaxent.expect`, from chains that need no warm-up.

        Args:
            fn: a JAX function of one point that returns a pytree of arrays.
            key: a JAX random key.
            args: further arguments of `fn`.
            rtol: the relative standard error at which to stop.
            atol: the absolute standard error at which to stop.
            max_steps: the budget, in transitions of each chain, as in `jaxent.expect`.
            progress: whether to show a bar.
            throw: raise instead of warning if the estimate has not converged.

        Returns:
            The value and its standard error. That does not count the error of the multipliers.
        """
        ensemble = self._ensemble
        question = ask(fn, ensemble.target, args, rtol, atol, max_steps)
        fixed = constant(ensemble)
        warm = fixed.resume(check_key(key), question.recorder(fixed.target, tunes=False))
        estimate = answer(question, ensemble.target, warm, progress)[0]
        return deliver(estimate, estimate.report, throw=throw)

    @property
    def log_normaliser(self) -> Measured:
        """log ∫ exp(−potential), with its standard error. It is found by annealing, on first use."""
        if id(self) in _normalisers:
            return _normalisers[id(self)]
        ensemble = self._exact_ensemble()
        if isinstance(ensemble.walk.kernel, Inversion):
            return ensemble.walk.kernel.log_normaliser
        value, stderr, converged = log_normaliser(ensemble, key_from(self._key))
        message = "The log normaliser did not converge: the law is too far from any Gaussian for annealing."
        result = require(converged, Measured(jnp.where(converged, value, jnp.nan), stderr), message)
        if not inside_a_trace():
            _normalisers[id(self)] = result
            weakref.finalize(self, _normalisers.pop, id(self))
        return result

    def log_prob(self, x: PyTree[ArrayLike]) -> Scalar:
        """The log density. Its error is that of `log_normaliser`.

        Args:
            x: one point.

        Returns:
            The logarithm of the normalised density, which is −∞ outside the support.
        """
        space = self._ensemble.target.space
        x = self._point(x)
        inside, barrier = space.confine(x)
        return jnp.where(inside, -self.potential(x) - barrier - self.log_normaliser.value, -jnp.inf)

    @property
    def entropy(self) -> Measured:
        """−E[log density], in nats, with its standard error."""
        normaliser = self.log_normaliser
        mean, stderr = estimate_mean(self._exact_ensemble(), _Surprise(self._law), key_from(self._key))
        return Measured(normaliser.value + mean, jnp.hypot(normaliser.stderr, stderr))

    def _exact_ensemble(self) -> Ensemble:
        """Chains that follow `potential` exactly. Those of a Langevin scheme are biased, so new ones are tuned."""
        ensemble = refuse_gradients(self._ensemble, "The log normaliser and the entropy cannot be differentiated.")
        return ensemble if ensemble.walk.kernel.is_exact else exact_ensemble(ensemble.target, key_from(self._key))

    def _warn_if_biased(self) -> None:
        """For the calls that take the model's potential, and not its draws."""
        require(self._ensemble.walk.kernel.is_exact, None, _BIASED_POTENTIAL, ConvergenceWarning)

    def _as_target(self, init: PyTree[ArrayLike]) -> Target:
        self._warn_if_biased()
        law = self._law
        space = law.space
        kernel = self._ensemble.walk.kernel
        if isinstance(kernel, Inversion):  # Chains could not cross its jumps, so they move in its normal score.
            score = make_space(jnp.zeros((), space.dtype), None)
            kernel = refuse_gradients((law, kernel), _NO_TABLE_GRADIENT)[1]
            view = freeze(_at_score, score.start, (constant(space), constant(kernel)), name="model")
            return Target(freeze(_half_square, score.start, name="model"), dataclasses.replace(score, view=view))
        if init is not None:
            space = make_space(self._point(init), space.prefix.unflatten(space.supports))
        return Target(_Potential(law), space)

    def _point(self, x: PyTree[ArrayLike]) -> PyTree[Array]:
        x = as_floats(x, "x")
        start = self._ensemble.target.space.start
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (x, start)]
        if shapes[0] != shapes[1]:
            raise InputError(f"`x` has the shape {shapes[0]}, but one point has {shapes[1]}. Use `jax.vmap` for many.")
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, start)

    def __repr__(self) -> str:
        return f"A law of maximum entropy\n{self.report}"


def _half_square(score: Scalar) -> Scalar:
    return score**2 / 2


def _at_score(score: Scalar, space: Space, kernel: Inversion) -> PyTree[Array]:
    return space.point(kernel.quantile(score[None]))


class _Potential(eqx.Module):
    law: Tilted

    def __call__(self, x: PyTree[Array]) -> Scalar:
        return self.law.density_potential(x)


class _Surprise(eqx.Module):
    """Minus the log density up to the normaliser, with the part that a smoothed support adds."""

    law: Tilted

    def __call__(self, x: PyTree[Array]) -> Scalar:
        return self.law.density_potential(x) + self.law.space.confine(x)[1]
