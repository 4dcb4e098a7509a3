"""An ensemble that is already tuned and in equilibrium. Fitted models keep one, and draw from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxent._base.alarms import require
from jaxent._base.checks import check_count, check_key, refuse_gradients
from jaxent._base.compiling import compiled, from_host, is_eager, rule
from jaxent._base.devices import check_memory, on_the_inputs_device
from jaxent._base.host import xp
from jaxent._base.trees import unflatten
from jaxent._base.types import Count, Scalar
from jaxent.engine.adaptation.warmup import Warm, WarmUpResult, own_chains, skipped_warm_up, warm_up
from jaxent.engine.draws import Batches, in_order, joined, keep_states
from jaxent.engine.driver import Driver
from jaxent.engine.kernels.hamiltonian import Adjusted, GeneralisedHMC
from jaxent.engine.random import seed_from
from jaxent.engine.sizes import default_chains
from jaxent.engine.targets.space import make_space
from jaxent.engine.targets.supports import sharp_supports
from jaxent.engine.targets.target import Target, freeze_potential, over_chains
from jaxent.engine.window import INDEPENDENT_AFTER, Recorder, Stretch, Walk, accumulate


class Ensemble(NamedTuple):
    target: Target
    walk: Walk
    relaxation_time: Float[Array, ""]
    """Transitions over which the slowest correlation falls by a factor e."""

    def restart(self, key: PRNGKeyArray) -> Walk:
        """The same states, with randomness of their own."""
        return Walk.start(self.walk.kernel, self.walk.chains._replace(seed=seed_from(key), extra=None))

    def transitions_in(self, relaxation_times: float) -> Count:
        return _transitions_in(self.relaxation_time, relaxation_times)

    def resume(self, key: PRNGKeyArray, recorder: Recorder) -> Warm:
        """As if after a warm-up, which ends once the chains are independent of the states that they were kept in."""
        size, chains = self.walk.chains.position.shape
        burn_in = self.transitions_in(INDEPENDENT_AFTER)
        result = skipped_warm_up(self.relaxation_time, burn_in, size=size, chains=chains)
        return Warm(Driver.of(self.target, recorder, chains), self.restart(key), result)


@rule()
def _transitions_in(time: Scalar, multiple: float) -> Count:
    return xp.ceil(multiple * xp.maximum(time, 1)).astype(jnp.int32)


def tuned_ensemble(potential: Callable, init: PyTree, args: tuple, support: PyTree, key: PRNGKeyArray) -> Ensemble:
    """Exact chains in equilibrium under a user's potential."""
    space = make_space(init, sharp_supports(support))
    return exact_ensemble(Target(freeze_potential(potential, space, args), space), key)


def exact_ensemble(target: Target, key: PRNGKeyArray) -> Ensemble:
    """Chains of the default kernel, tuned and in equilibrium."""
    ensemble, result = warm_ensemble(target, key, default_chains(target.space.size), False)
    message = "The chains did not settle under this potential. `jaxent.sample` on it will say why."
    return require(result.settled, ensemble, message)


def warm_ensemble(
    target: Target, key: PRNGKeyArray, chains: int, progress: bool | None
) -> tuple[Ensemble, WarmUpResult]:
    """For a loop of the caller's own. It has no spare chains, and no products with a mass matrix that is diagonal."""
    driver, walk, result, _ = warm_up(target, Adjusted(), key, chains, None, progress)
    kernel = walk.kernel
    assert isinstance(kernel, GeneralisedHMC)
    if is_eager(kernel) and not kernel.mass.coupled:
        kernel = kernel.uncoupled()
    own = own_chains(walk.chains, chains)
    return Ensemble(driver.target, *from_host((Walk.start(kernel, own), result.relaxation_time))), result


@on_the_inputs_device
def independent_draws(ensemble: Ensemble, key: PRNGKeyArray, count: int, progress: bool | None = None) -> PyTree[Array]:
    """A pytree like the point, whose leaves have a leading axis of `count`."""
    key = check_key(key)
    count = check_count(count, "n")
    position = ensemble.walk.chains.position
    ensemble = refuse_gradients(ensemble, "Draws from Metropolis-adjusted chains cannot be differentiated.")
    check_memory(4 * count * len(position) * position.dtype.itemsize, f"{count:,} draws", "Ask for them in batches.")
    driver, walk, result, _ = ensemble.resume(key, Recorder(draws=True))
    stretch = Stretch(math.ceil(count / position.shape[1]), result.burn_in)
    batches = keep_states(driver, walk, stretch, driver.slots(walk), progress)[1]
    return from_host(_points(ensemble.target, batches, slots=driver.slots(walk), count=count))


@rule("slots", "count", accelerator=0)
def _points(target: Target, batches: Batches, *, slots: int, count: int) -> PyTree[Array]:
    pieces = in_order(target, batches, slots)[0]
    entries = joined(pieces, len(pieces[0]), math.ceil(count / len(pieces[0])))
    return unflatten(entries.swapaxes(0, 1).reshape(-1, entries.shape[2])[:count], target.space.like)


@compiled("loop")
def estimate_mean(
    ensemble: Ensemble, fn: Callable[[PyTree[Array]], Scalar], key: PRNGKeyArray, states: int = 400
) -> tuple[Scalar, Scalar]:
    """The mean of a scalar function of the point, which must be a pytree itself, and its standard error."""
    target = ensemble.target
    walk = ensemble.restart(key)
    values = over_chains(lambda u: fn(target.space.point(u)))
    centre = values(walk.chains.position).mean()
    deviations = lambda position, _: values(position) - centre
    means = accumulate(target, walk, deviations, Stretch(states, ensemble.transitions_in(1)))[1] / states
    return centre + means.mean(), means.std(ddof=1) / math.sqrt(len(means))
