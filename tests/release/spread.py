"""Runs in processes of its own: `spread.py` on virtual devices, or `spread.py PORT RANK` as one of two hosts."""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from scipy import stats
from statistics_ import assert_mean, assert_within

import jaxent
from jaxent import marginals, maxent, rare, vectors
from jaxent._base import compiling

HOSTS = len(sys.argv) > 1
jax.config.update("jax_num_cpu_devices", 2 if HOSTS else 4)
if HOSTS:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
assert jax.device_count() == 4
key, CHAINS = jax.random.key(0), 301
whole = lambda array: np.asarray(multihost_utils.process_allgather(array, tiled=True) if HOSTS else array)
potential = lambda x: jnp.sum(x * x) / 2 + x[0] * x[1] / 2
programs, launch = {}, compiling._launch


def remember(variant, options, args, kwargs):
    programs[variant().__name__] = variant(), args, kwargs
    return launch(variant, options, args, kwargs)


def largest_message(name):
    """The most numbers that any collective operation carries, in the last program of this name."""
    program, args, kwargs = programs[name]
    text = program.lower(*args, **kwargs).compile().as_text()
    assert "num_partitions=4" in text, name
    results = re.findall(
        r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(", text
    )
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return max((np.prod([int(size) for size in shape.split(",") if size]) for shape in shapes), default=0)


compiling._launch = remember
one, four = (jaxent.sample(potential, jnp.zeros(2), key=key, chains=CHAINS, draws=20, devices=d) for d in (None, "all"))
np.testing.assert_allclose(whole(four.draws), one.draws, atol=1e-4)
assert four.report.converged and len(four.state._chains.position.sharding.device_set) == 4
found = jaxent.expect(jnp.square, potential, jnp.zeros(2), key=key, chains=CHAINS, devices="all")
assert_within(found.value, 4 / 3, found.stderr)
np.testing.assert_allclose(whole(found.replicates).mean(0), found.value, rtol=1e-5)

model = vectors.nataf([marginals.normal()] * 2)
draws = whole(model.sample(key, 10_001, devices="all"))
assert draws.shape == (10_001, 2) and len(np.unique(draws[:, 0])) > 9900
assert_mean(draws**2, 1)
found = rare.probability(lambda x: 4 - x[0], model, key=key, devices="all")
assert_within(found.value, stats.norm.sf(4), found.stderr)

if not HOSTS:
    fitted = maxent.fit(
        jnp.square, jnp.array([0.5, 2.0]), jnp.zeros(2), key=key, base=lambda x: x @ x / 2, devices="all"
    )
    assert_within(fitted.multipliers, [0.5, -0.25], fitted.stderr)
    # The largest is a batch of five Hessians. Nothing that grows with the chains is exchanged.
    sizes = {name: largest_message(name) for name in ("_window", "merge", "_add_states", "_add_replicates")}
    assert sizes["_window"] == 0 and all(0 < size <= 45 for size in list(sizes.values())[1:]), sizes
    table = jaxent.load(Path(__file__).parents[1] / "io" / "version1" / "table.jaxent")
    rows = [np.asarray(table.sample(key, 20_001, devices=devices), float) for devices in (None, "all")]
    assert rows[1].shape == rows[0].shape and len(np.unique(rows[1], axis=0)) > 19_000
    np.testing.assert_allclose(
        *(part.mean(0) / rows[0].std(0) for part in rows), atol=0.04
    )  # Twice the fit's tolerance.
print("agreed")
