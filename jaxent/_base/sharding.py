"""The `devices=` option: work that is spread over devices, and over hosts that `jax.distributed` has joined."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from jaxent._base.checks import check_count, check_key, is_traced
from jaxent._base.compiling import compiled
from jaxent._base.devices import default_device
from jaxent._base.errors import InputError
from jaxent._base.host import is_numpy

T = TypeVar("T")
_AXIS = "jaxent"
_DEVICES_HELP = 'devices: "all", or a list from `jax.devices()`. Each device makes its share of the draws.'
Devices: TypeAlias = str | Sequence[object] | None
"""Either "all", or some of `jax.devices()`."""


def mesh_of(devices: Devices) -> Mesh | None:
    """None where the default device does it all."""
    if devices is None:
        return None
    devices = jax.devices() if isinstance(devices, str) and devices == "all" else devices
    if not (
        isinstance(devices, list | tuple)
        and all(isinstance(device, jax.Device) for device in devices)
        and 0 < len(set(devices)) == len(devices)
    ):
        raise InputError(f'`devices` must be "all", or a list of different ones from jax.devices(), not {devices!r}.')
    return None if list(devices) == [default_device()] else Mesh(np.array(devices), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def round_up(count: int, mesh: Mesh | None) -> int:
    return count + -count % device_count(mesh)


def distribute(tree: T, mesh: Mesh | None, count: int | None = None, axis: int = -1) -> T:
    """Inside `jit`: split each array whose `axis` has `count` entries, and give every device all the others."""
    if mesh is None or is_numpy():
        return tree

    def place(leaf: Array) -> Array:
        split = [None] * (axis % leaf.ndim) + [_AXIS] if leaf.ndim and leaf.shape[axis] == count else []
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, PartitionSpec(*split)))

    return jax.tree.map(place, tree)


def to_one_device(tree: T, mesh: Mesh | None) -> T:
    """Arrays of which every device has a copy, as plain ones."""
    return tree if mesh is None or is_traced(tree) else jax.device_put(jax.device_get(tree))


def across(function: Callable[[PyTree, PyTree], T], mesh: Mesh | None, shared: PyTree, items: PyTree[Array]) -> T:
    """Inside `jit`: `function(shared, item)` for one item on each device, with no communication, stacked."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def one(arrays: PyTree[Array], item: PyTree[Array]) -> T:
        result = function(eqx.combine(arrays, rest), jax.tree.map(lambda leaf: leaf[0], item))
        return jax.tree.map(lambda leaf: leaf[None], result)

    if mesh is None:
        return one(arrays, items)
    split = PartitionSpec(_AXIS)
    mapped = jax.shard_map(one, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return mapped(arrays, items)


@compiled("wide", filtered=True)
def _realise(
    sample: Callable[..., T], model: eqx.Module, key: PRNGKeyArray, n: int, mesh: Mesh, options: dict[str, object]
) -> T:
    share = round_up(n, mesh) // mesh.size

    def draw(given: tuple[eqx.Module, dict[str, object]], key: PRNGKeyArray) -> T:
        return sample(given[0], key, share, **given[1])

    parts = across(draw, mesh, (model, options), jax.random.split(key, mesh.size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], parts)


def with_devices_help(docstring: str) -> str:
    """With `devices` as the last of its arguments."""
    return docstring.replace("\n\nReturns:", f"\n    {_DEVICES_HELP}\n\nReturns:")


def shardable(sample: Callable[..., T]) -> Callable[..., T]:
    """Give a model's `sample(key, n)` the keyword `devices`. Each device then makes its share of the draws."""

    @functools.wraps(sample)
    def call(self: eqx.Module, key: PRNGKeyArray, n: int, *, devices: Devices = None, **options: object) -> T:
        mesh = mesh_of(devices)
        if mesh is None:
            return sample(self, key, n, **options)
        return _realise(sample, self, check_key(key), check_count(n, "n"), mesh, options)

    keyword = inspect.Parameter("devices", inspect.Parameter.KEYWORD_ONLY, default=None)
    own = inspect.signature(sample)
    vars(call)["__signature__"] = own.replace(parameters=[*own.parameters.values(), keyword])
    call.__doc__ = with_devices_help(inspect.getdoc(sample) or "")
    return call
