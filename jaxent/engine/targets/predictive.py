"""What a fitted NumPyro model says about observations: their likelihood, and new ones."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxent._base.alarms import require
from jaxent._base.checks import check_key
from jaxent._base.compiling import compiled
from jaxent._base.data import check_conversions, trace_with, widened
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen, freeze
from jaxent._base.types import Flag
from jaxent.engine.targets.calls import ROUNDING, over_draws
from jaxent.engine.targets.numpyro import Observed, Posterior, Sites

_THIN = "Pass a larger `thin` to `to_arviz`."


def with_observations(posterior: Posterior | None, what: str) -> Posterior:
    posterior = _needed(posterior, what)
    if not posterior._observed.output.values:
        raise InputError(
            f"{what} needs an observed site, as in numpyro.sample('y', distribution, obs=y). A `numpyro.factor` is "
            "not one."
        )
    return posterior


def _needed(posterior: Posterior | None, what: str) -> Posterior:
    if posterior is None:
        raise InputError(
            f"{what} needs the run of a model from `jaxent.from_numpyro`, with an observed site. A file does not hold "
            "the model, so read one with `jaxent.load(path, potential=posterior)`."
        )
    return posterior


@compiled("small")
def at_first_draw(observed: Frozen, draws: Sites) -> Observed:
    return observed(jax.tree.map(lambda leaf: leaf[0, 0], draws))


def log_likelihood(posterior: Posterior, draws: Sites) -> Sites:
    if coupled := posterior._summed.coupled:
        raise InputError(
            f"The observations of {coupled[0]!r} have no log likelihood each, because discrete sites that are summed "
            "out link them to one another or to other sites. Leave out `log_likelihood`, or sum those sites out "
            "yourself, in the law of one observed site."
        )
    one = freeze(lambda sites: posterior._observed(sites).log_likelihood, posterior._target.space.like, name="model")
    return over_draws(one, draws, "The log likelihoods", _THIN)


def replicates(posterior: Posterior, draws: Sites, key: PRNGKeyArray) -> Sites:
    """New values of the observed sites alone, for the fitted data."""
    return _predict(posterior, draws, key, None, tuple(posterior._observed.output.values), _THIN)


def predict(posterior: Posterior | None, draws: Sites, key: PRNGKeyArray, args: tuple, kwargs: dict) -> Sites:
    data = (args, kwargs) if args or kwargs else None
    cure = "Predict fewer rows at a time, or sample fewer draws."
    return _predict(_needed(posterior, "`predict`"), draws, check_key(key), data, None, cure)


def _predict(
    posterior: Posterior,
    draws: Sites,
    key: PRNGKeyArray,
    data: tuple[tuple, dict] | None,
    wanted: tuple[str, ...] | None,
    cure: str,
) -> Sites:
    from jaxent.engine.targets.simulation import simulate

    model, args, kwargs = posterior._call.parts()
    if data is None:
        draws = _unchanged(posterior, draws)
    space = posterior._target.space
    keys = _keys(key, shape=jax.tree.leaves(draws)[0].shape[:2])
    example = {name: space.like[name] for name in space.start}, jax.ShapeDtypeStruct(keys.shape[2:], keys.dtype)

    def trace(data: tuple[tuple, dict]) -> Frozen:
        args, kwargs = widened(data)

        def one(draw: tuple[Sites, PRNGKeyArray]) -> Sites:
            sites = simulate(lambda: model(*args, **kwargs), *draw, posterior._summed)
            return sites if wanted is None else {name: sites[name] for name in wanted}

        return freeze(one, example, name="model")

    frozen = trace_with(trace, data or (args, kwargs), "model")
    check_conversions((model, data), frozen.data)
    return over_draws(frozen, ({name: draws[name] for name in space.start}, keys), "The predictions", cure)


@compiled("small", "shape")
def _keys(key: PRNGKeyArray, *, shape: tuple[int, int]) -> Array:
    """One for each draw. They are typed, whichever kind `key` is."""
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jax.random.split(key if is_typed else jax.random.wrap_key_data(key), shape)


def _unchanged(posterior: Posterior, draws: Sites) -> Sites:
    """The draws, after a check. The model is run anew, and would silently read what a global or a table holds now."""
    from jaxent.engine.targets.simulation import observed_at

    model, args, kwargs = posterior._call.parts()
    space = posterior._target.space
    again = lambda sites: observed_at(lambda: model(*args, **kwargs), {name: sites[name] for name in space.start})
    then, now = posterior._observed, freeze(again, space.like, name="model")
    shapes = lambda found: jax.tree.map(jnp.shape, found.output)
    # Only the fit has summed any discrete sites out of the likelihood.
    holds = shapes(then) == shapes(now) and _agree(then, now, draws, in_likelihood=not posterior._summed.names)
    message = (
        "The model no longer gives the likelihood that was fitted: a variable or a table that it reads has changed "
        "since `jaxent.from_numpyro`. Restore that, or make it an argument of the model and fit again."
    )
    return require(holds, draws, message, InputError)


@compiled("small", "in_likelihood")
def _agree(then: Frozen, now: Frozen, draws: Sites, *, in_likelihood: bool) -> Flag:
    found = (at_first_draw(observed, draws) for observed in (then, now))
    pairs = zip(*(jax.tree.leaves(one if in_likelihood else one.values) for one in found), strict=True)
    return jnp.all(jnp.array([jnp.allclose(a, b, ROUNDING, ROUNDING, equal_nan=True) for a, b in pairs], bool))
