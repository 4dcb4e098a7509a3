"""A GPU's host rarely waits for the device. Every program is traced with a GPU's sizes, and run here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_ import assert_mean, assert_within

import jaxent
from benchmarks.gpu.eager import recording
from benchmarks.gpu.potentials import ring
from benchmarks.gpu.programs import PROGRAMS, START, as_on_a_gpu, expectation, sampling
from benchmarks.gpu.waits import count_waits
from jaxent.engine.adaptation.plans import at_start
from jaxent.engine.random import seed_from
from jaxent.engine.targets.laws import make_target
from jaxent.engine.window import BLOCK_EVALUATIONS, Walk, advance, block_length

SLOW = ("maxent.fit", "plom, drawing", "fields.langevin, drawing", "rare.probability, a potential")


def test_the_counter_sees_loops_and_branches_but_no_scan(key):
    def function(key):
        branch = lambda x: jax.lax.cond(x > 2, jnp.negative, jnp.square, x)
        count = jax.lax.while_loop(lambda count: count < 5, lambda count: count + 1, 0)
        return count, jax.lax.map(jax.jit(branch), jnp.arange(4.0)).sum()

    (count, total), waits = count_waits(function, key)
    assert (count, total, waits) == (5, 2, 6 + 4)


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) if n in SLOW else n for n in PROGRAMS])
def test_a_whole_call(key, name):
    call = PROGRAMS[name]()
    with as_on_a_gpu():
        (gradients, _), waits = count_waits(call, key)
    assert 0 < waits <= (0.1 if name.startswith(("sample", "expect")) else 0.25) * float(gradients)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"potential": lambda x: jnp.sum(jnp.logaddexp(x, -x) ** 2)}, {"method": jaxent.BAOAB(0.1, 2.0), "warmup": 200}],
    ids=["two steps a transition", "one step a transition"],
)
def test_while_sampling_with_every_state_kept(key, options):
    with as_on_a_gpu():
        ((few, _), early), ((many, _), late) = (count_waits(sampling(n, thin=1, **options), key) for n in (100, 300))
    assert 0 < late - early <= 0.1 * (many - few)


@pytest.mark.parametrize("method", [jaxent.Adjusted(), jaxent.StormerVerlet(0.1, 2.0), jaxent.RandomWalk(0.3)])
def test_once_a_block(key, method):
    def move(key, blocks):
        walk = Walk.start(method.kernel(target), at_start(target, seed_from(key), 64))
        return advance(target, walk, jnp.int32(blocks * block_length(walk.kernel)))

    with as_on_a_gpu():
        target = make_target(ring, START, (), None)
        walk, waits = count_waits(lambda key: move(key, 3), key)
    assert waits == 3 + 1 and walk.evaluations == 3 * BLOCK_EVALUATIONS


@pytest.mark.parametrize("call", [sampling(), expectation()], ids=["sample", "expect"])
def test_an_eager_call(key, call):
    with as_on_a_gpu(), recording(counts_waits=True) as programs:
        gradients, _ = call(key)
    assert 0 < sum(program.waits for program in programs) <= 0.1 * float(gradients)


@pytest.mark.slow
def test_a_banana_is_sampled_after_400_gradients(key):
    banana = lambda x: x[0] ** 2 / 200 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2
    with as_on_a_gpu():
        runs = [jaxent.sample(banana, jnp.zeros(2), key=one, chains=4096, draws=1) for one in jax.random.split(key, 20)]
    # A transition has four steps, and the last of the warm-up gives the first draw. The rest of its block follows.
    # About one pilot in forty seems to drift by chance, and takes another window.
    assert sum(bool(4 * run.report.warmup >= 400) for run in runs) <= 4
    # The far tails are still filling at the first draw, as the manual says.
    assert_mean(np.concatenate([run.draws[:, 0] ** 2 for run in runs]), [100, 19], slack=np.array([0, 0.5]))


def test_steps_from_a_state_are_exact_in_number_and_hardly_wait(key):
    normal = lambda x, width: x @ x / 2 / width**2
    with as_on_a_gpu():
        state = jaxent.expect(normal, normal, START, key=key, args=(1.0,)).state
        state = jaxent.expect(normal, normal, state, key=key, args=(40.0,)).state
        step = lambda key: jaxent.expect(normal, normal, state, key=key, args=(40.0,), steps=7)
        found, waits = count_waits(step, key)
    assert waits <= 3 and found.state._chains.clock - state._chains.clock == 7
    assert_within(found.value, len(START) / 2, found.stderr)
