"""How many chains and draws a call takes unless the user says, and how its window is compiled.

All of it follows from the potential's trace and from shapes. Nothing is timed, so a call always does the same.
"""

import math

import jax

from jaxent._base.devices import device_memory, on_cpu, per_device
from jaxent._base.sharding import device_count
from jaxent._base.types import Scalar
from jaxent.engine.cpu.tiles import tile_width
from jaxent.engine.targets.target import Target

MOST_CHAINS = 2048
FEWEST_PILOT_CHAINS = 64
"""Fewer say little about a covariance, or about drift. A CPU makes do with half for thousands of coordinates."""
WARM_UP_GRADIENTS = 300
GRADIENTS_A_DRAW = 5
"""Both are usual for real models."""
USUAL_DRAWS = 100
_FEWEST_DRAWS = 50
"""Of the fewest chains. That still gives a thousand effective draws or more."""
_ADDITIONS = (2 * 10**9, 10**12)
"""In the potentials of one run, on a CPU and on an accelerator. On a CPU they take a few seconds."""
_MOST_PILOT_CHAINS = (256, 4096)
_PILOT_ENTRIES = (2**18, 2**24)
"""Chains, and coordinates of all chains together, that keep a CPU and an accelerator busy."""
_VECTORS_A_CHAIN = (24, 48)
_VECTORS_A_PILOT_CHAIN = 50
"""The most that are in memory at once, on a CPU and on an accelerator, and for the snapshots of a window."""
_COPIES_OF_THE_DRAWS = 3
"""In memory while they are put in order."""
_MEMORY_SHARE = 0.6
"""Of the device's, that a run of the default size may take. The rest is for the potential and the user's arrays."""
_KERNEL_ADDITIONS = 30
"""What the noise and the leapfrog step add to a gradient, for each coordinate."""
_SHARED_ADDITIONS = (2**19, 2**22, 2**25)
"""In one gradient of a tile. They repay a second thread, any further thread, and all cores for each operation."""
_NARROWEST_TILE = 32
"""Chains. Shorter rows do not keep the vector units busy."""
_REPAID_LAUNCHES = 2**20
"""Kernels. A GPU launches so many in about the two seconds that compiling another window may take."""
_ADDITIONS_AT_ONCE = (2**35, 2**38)
"""Between two chances to show progress and to hear Ctrl-C, on a CPU (half a second or more) and on a GPU."""
_FULL_ENTRIES = 2**22
"""Coordinates of all chains together, beyond which a large GPU takes longer in proportion."""
_FULL_CHAINS = 1024
"""Likewise, the chains that fill the matrix products of a costly potential."""


def default_chains(size: int) -> int:
    """A number of chains that keeps the device busy, but no more: each one has to be warmed up."""
    fewest = _NARROWEST_TILE if on_cpu() else FEWEST_PILOT_CHAINS
    chains = min(per_device(*_MOST_PILOT_CHAINS), max(fewest, per_device(*_PILOT_ENTRIES) // size))
    return tile_width(chains) if on_cpu() else chains


def pilot_size(size: int, chains: int) -> tuple[int, int]:
    """The chains of the pilot, and the copies of each among the user's."""
    superchain = math.ceil(chains / default_chains(size))
    pilot = max(math.ceil(chains / superchain), min(FEWEST_PILOT_CHAINS, default_chains(size)))
    return tile_width(pilot) if on_cpu() else pilot, superchain


def held_chains(chains: int, pilot: int, devices: int) -> int:
    """With the spare ones that let the pilot's program move them, or that give each device as many."""
    fits = 2 * chains >= pilot if on_cpu() else chains <= pilot
    return chains + -chains % (pilot if fits and devices == 1 else devices)


def probe_count(size: int, chains: int) -> int:
    """The points by which the start is explored. The host handles them, so they are as many as a CPU's pilot."""
    most = min(tile_width(_MOST_PILOT_CHAINS[0]), max(FEWEST_PILOT_CHAINS, _PILOT_ENTRIES[0] // size))
    return min(chains, most) // 8 * 8


def working_bytes(target: Target, chains: int) -> float:
    """A generous count of the engine's own arrays on one device, without what the potential needs."""
    size = target.space.size
    own = per_device(*_VECTORS_A_CHAIN) * chains / device_count(target.mesh)
    return (own + _VECTORS_A_PILOT_CHAIN * pilot_size(size, chains)[0]) * size * target.space.dtype.itemsize


def draws_bytes(target: Target, chains: int, draws: int) -> int:
    return chains * draws * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(target.space.like))


def sampling_bytes(target: Target, chains: int, draws: int, replicas: int) -> float:
    kept = _COPIES_OF_THE_DRAWS * draws_bytes(target, chains, draws) / device_count(target.mesh)
    return kept + working_bytes(target, replicas * chains)


def _affordable_chains(target: Target, draws: int) -> float:
    additions = per_device(*_ADDITIONS) * device_count(target.mesh)
    return additions / (max(target.cost().additions, 1) * (WARM_UP_GRADIENTS + GRADIENTS_A_DRAW * draws))


def _that_fit(target: Target, chains: int, draws: int, replicas: int) -> int:
    """The chains, halved until the run fits the device."""
    room = _MEMORY_SHARE * device_memory()
    while chains >= 2 * FEWEST_PILOT_CHAINS and sampling_bytes(target, chains, draws, replicas) > room:
        chains //= 2
    return chains


def sample_size(target: Target, chains: int | None, draws: int | None, most: int, replicas: int) -> tuple[int, int]:
    """The chains, which are a power of two, and the draws of each."""
    if chains is not None:
        return chains, draws or USUAL_DRAWS
    affordable = _affordable_chains(target, draws or USUAL_DRAWS)
    chains = min(max(2 ** math.floor(math.log2(affordable)), FEWEST_PILOT_CHAINS), most)
    chains = _that_fit(target, chains, draws or USUAL_DRAWS, replicas)
    fits = sampling_bytes(target, chains, USUAL_DRAWS, replicas) <= _MEMORY_SHARE * device_memory()
    return chains, draws or (USUAL_DRAWS if 2 * affordable >= chains and fits else _FEWEST_DRAWS)


def averaging_chains(target: Target, replicas: int) -> int:
    """For `expect`. A cheap potential gets two tiles on a CPU, which two cores move in the time of one."""
    usual = default_chains(target.space.size) * device_count(target.mesh)
    affordable = _affordable_chains(target, USUAL_DRAWS)
    if affordable < usual:
        usual = min(sample_size(target, None, None, MOST_CHAINS, replicas)[0], usual)
    elif on_cpu() and target.mesh is None and affordable >= 2 * usual and tile_of(target, usual) == usual:
        usual *= 2
    return _that_fit(target, usual, 0, replicas)


def more_chains(target: Target, chains: int, gradients: float, replicas: int) -> int:
    """For a run on a GPU in which each of these chains would still take so many gradients."""
    if on_cpu() or gradients * _launches(target, chains) < _REPAID_LAUNCHES / 2:
        return chains
    full = max(_FULL_ENTRIES // target.space.size, _FULL_CHAINS) * device_count(target.mesh) // replicas
    # Each chain should still take several times the gradients that part it from its copies.
    copies = min(full // chains, gradients / (4 * WARM_UP_GRADIENTS))
    return max(_that_fit(target, chains << math.floor(math.log2(max(copies, 1))), 0, replicas), chains)


def _launches(target: Target, chains: int) -> float:
    """The time of a gradient on a GPU, in launches of a small kernel, which last as long as ten million additions."""
    cost = target.cost()
    return max(cost.launches, cost.additions * chains / 1e7)


def repays_unrolling(target: Target, gradients: Scalar | float) -> bool:
    """Whether the potential's own scans should be unrolled."""
    return (
        not on_cpu() and target.cost().scan_steps > 0 and float(gradients) * target.cost().launches > _REPAID_LAUNCHES
    )


def gradient_additions(target: Target) -> float:
    """Of one chain's step."""
    return target.cost().additions + _KERNEL_ADDITIONS * target.space.size


def transitions_at_once(target: Target, gradients: int) -> float:
    """If each takes so many `gradients` in all chains together."""
    return per_device(*_ADDITIONS_AT_ONCE) / (gradient_additions(target) * gradients)


def shares_cores(target: Target, chains: int) -> bool:
    """Whether each operation on so many chains is large enough to be shared out between a CPU's cores."""
    return chains * gradient_additions(target) >= _SHARED_ADDITIONS[2]


def tile_of(target: Target, chains: int) -> int:
    """Those of so many chains that one thread moves."""
    if not on_cpu() or target.mesh is not None:
        return chains
    additions, least = gradient_additions(target), _SHARED_ADDITIONS[0]
    while chains % 2 == 0 and chains // 2 >= max(_NARROWEST_TILE, least / additions):
        chains, least = chains // 2, _SHARED_ADDITIONS[1]
    return chains
