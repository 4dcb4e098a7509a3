"""Whether the rounding of the data to JAX's floats has changed the law.

Clock times and map coordinates lie so far from zero that float32 keeps few of their digits. Whether that matters
depends on the model. So the data are moved by one unit in their last place, and the potential is evaluated again.
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxent._base.alarms import require
from jaxent._base.compiling import rule
from jaxent._base.data import is_coarse, is_readable
from jaxent._base.errors import InputError
from jaxent._base.frozen import Frozen
from jaxent._base.host import xp
from jaxent._base.types import Flag
from jaxent.engine.adaptation.warmup import Warm
from jaxent.engine.state import PerChain

_ROUNDING_ERROR = 12**-0.5
"""Its root mean square, in units in the last place."""
_LARGEST_SHIFT = 0.1
"""Of the law, in its standard deviations. That is about the standard deviation of the change of the potential."""
_LARGEST_LABEL = 1e5
"""Smaller whole numbers are counts or labels, which no rounding has made."""
_SCRAMBLER = 2654435761
"""Knuth's multiplier. It gives each value a direction that looks random, and equal values the same one."""


def check_rounding(warm: Warm) -> Warm:
    """Refuse data whose rounding matters where the chains have settled."""
    driver, walk, result, _ = warm
    potential = driver.target.potential
    if not isinstance(potential, Frozen) or not (rounded := list(filter(_may_be_ruined, potential.data))):
        return warm
    moved = jax.tree.map(lambda leaf: _nudge(leaf) if any(leaf is part for part in rounded) else leaf, potential)
    other = dataclasses.replace(driver, target=dataclasses.replace(driver.target, potential=moved))
    energies = (each.refresh(walk).chains.energy for each in (driver, other))
    largest = max(np.nanmax(np.abs(part)) for part in jax.device_get(rounded))
    message = (
        f"The data hold values as large as {largest:.7g}, which {largest.dtype} rounds in steps of "
        f"{np.spacing(largest):.2g}, and that changes the law. Subtract an origin while they are NumPy's float64, "
        'as in `times - times[0]`. Or turn on float64 with jax.config.update("jax_enable_x64", True).'
    )
    return warm._replace(walk=require(_is_unmoved(*energies, result.settled), walk, message, InputError))


def _may_be_ruined(data: Array) -> bool:
    if not (is_readable(data) and np.ndim(data) and data.dtype in (np.float32, np.float64)):
        return False
    values = np.asarray(jax.device_get(data))
    if not is_coarse(values):
        return False
    # Numbers that the type holds exactly, such as years, end in a zero bit. So many rounded ones would not.
    is_exact = not np.any(_bits(values) & 1) and len(np.unique(values[:64])) > 1
    return not is_exact


def _bits(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}").astype(np.uint32)


def _nudge(data: Array) -> Array:
    values = jax.device_get(data)
    rises = (_bits(values) * np.uint32(_SCRAMBLER)) >> 31
    moved = np.nextafter(values, np.where(rises, np.inf, -np.inf).astype(values.dtype))
    is_exact = (values % 1 == 0) & (np.abs(values) < _LARGEST_LABEL)
    return jax.device_put(np.where(is_exact, values, moved))


@rule()
def _is_unmoved(before: PerChain, after: PerChain, settled: Flag) -> Flag:
    return ~(settled & (_ROUNDING_ERROR * xp.std(after - before) > _LARGEST_SHIFT))
