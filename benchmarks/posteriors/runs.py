"""Each sampler on one posterior: a first call as a user would type it, then one warm run from each start."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import jaxent
from benchmarks.posteriors.models import Problem
from benchmarks.tools import DATA, timed

STARTS = 5
NUTS_CHAINS = 4
_NUTS_DRAWS = 1000
"""Of each chain, after as many of warm-up, as in Stan."""
_TOLERANCE = 0.1
"""Of a mean, in standard deviations, and of a standard deviation, as a share."""


class Outcome(NamedTuple):
    seconds: float
    effective_size: float
    """The least over the entries, by NumPyro's estimator for both samplers."""
    is_right: bool
    converged: bool

    @classmethod
    def of(cls, problem: Problem, draws: dict[str, Array], seconds: float, converged: bool) -> "Outcome":
        size = float(np.min(effective_sample_size(problem.entries(draws))))
        return cls(seconds, size, bool(max(problem.errors(draws)) < _TOLERANCE), converged)

    @property
    def speed(self) -> float:
        return self.effective_size / self.seconds


def ours(name: str) -> tuple[float, list[Outcome]]:
    warnings.simplefilter("ignore", jaxent.ConvergenceWarning)
    problem = Problem.read(DATA, name)
    make = lambda: jaxent.from_numpyro(problem.model, problem.data)
    cold = timed(lambda: jaxent.sample(make(), key=jax.random.key(STARTS)))[1]
    posterior = make()
    outcomes = []
    for seed in range(STARTS):
        key = jax.random.key(seed)
        model = initialize_model(key, problem.model, model_args=(problem.data,))
        sample = functools.partial(jaxent.sample, posterior, model.postprocess_fn(model.param_info.z), key=key)
        sample()  # A steep start may need a stage that has not been compiled yet.
        run, seconds = timed(sample)
        outcomes.append(Outcome.of(problem, run.draws, seconds, bool(run.report.converged)))
    return cold, outcomes


def nuts(name: str) -> tuple[float, list[Outcome]]:
    problem = Problem.read(DATA, name)

    def sample(key: Array, chains: int) -> dict[str, Array]:
        sampler = NUTS(problem.model)
        mcmc = MCMC(sampler, num_warmup=_NUTS_DRAWS, num_samples=_NUTS_DRAWS, num_chains=chains, progress_bar=False)
        mcmc.run(key, problem.data)
        return mcmc.get_samples(group_by_chain=chains > 1)

    cold = timed(sample, jax.random.key(STARTS), NUTS_CHAINS)[1]
    # `MCMC.run` compiles at every call. One `pmap` around it does not, so that the warm times hold no compiling.
    keys = [jax.random.split(jax.random.PRNGKey(seed), NUTS_CHAINS) for seed in range(STARTS)]
    side_by_side = jax.pmap(functools.partial(sample, chains=1)).lower(keys[0]).compile()
    return cold, [Outcome.of(problem, *timed(side_by_side, key), True) for key in keys]
