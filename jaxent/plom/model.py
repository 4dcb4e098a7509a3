"""A learnt table."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxent._base.checks import check_count, check_key, is_traced, refuse_gradients
from jaxent._base.devices import check_memory
from jaxent._base.errors import InputError
from jaxent._base.progress import Bar
from jaxent._base.sharding import mesh_of, shardable
from jaxent.plom.columns import Column, decode
from jaxent.plom.conditional import Conditional, condition_on
from jaxent.plom.generator import Generator, host_random, resample
from jaxent.plom.report import Report
from jaxent.plom.table import Layout


class Tilt(eqx.Module):
    """The user's own constraints: a row weighs exp(−⟨multipliers, (features − centre) / scale⟩)."""

    features: Callable[[Any], Any] | None = eqx.field(static=True)
    """Of a table. None means the table's columns `places`."""
    places: tuple[int, ...] = eqx.field(static=True)
    centre: Any
    scale: Any
    multipliers: Any
    efficiency: Any

    def values(self, rows: np.ndarray, layout: Layout) -> np.ndarray:
        if self.features is None:
            return rows[:, list(self.places)]
        values = np.asarray(self.features(layout.dress(rows)), float)
        if values.shape[:1] != (len(rows),) or values.ndim > 2 or not np.isfinite(values).all():
            raise InputError(
                f"`features(table)` must return finite numbers, a row for each of the table's {len(rows):,}."
            )
        return values.reshape(len(rows), -1)

    def weights(self, rows: np.ndarray, layout: Layout) -> np.ndarray:
        return np.exp(-(self.values(rows, layout) - self.centre) / self.scale @ self.multipliers)


class Model(eqx.Module):
    """Generates rows like those of a table. Rows of one replica are dependent, and they are not anonymous."""

    report: Report
    _layout: Layout
    _columns: tuple[Column, ...]
    _generator: Generator
    _tilt: Tilt | None

    @property
    def columns(self) -> tuple[Any, ...]:
        return self._layout.names

    def sample(
        self,
        key: Array,
        n: int,
        *,
        given: dict[Any, Any] | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """`n` rows, as the kind of table that was fitted. `given` maps columns to the values that they must have."""
        key, n = check_key(key), check_count(n, "n")
        check_memory(32 * n * len(self.columns), f"{n:,} rows", "Use `stream`, which holds one batch at a time.")
        if is_traced((self, key)):
            return shardable(Model._traced_sample)(self, key, n, devices=devices, given=given)
        return self._layout.dress(np.concatenate(list(self._batches(key, n, given, mesh_of(devices), progress))))

    def stream(
        self,
        key: Array,
        n: int,
        *,
        given: dict[Any, Any] | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Iterator[Any]:
        """The same rows as `sample`, as a sequence of small tables."""
        return map(
            self._layout.dress, self._batches(check_key(key), check_count(n, "n"), given, mesh_of(devices), progress)
        )

    def conditional(self, key: Array, given: dict[Any, Any]) -> Conditional:
        """The mean, quantiles and density of the other columns where some are `given`."""
        return self._condition(check_key(key), given, 5000)

    def _weigh(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows)) if self._tilt is None or not len(rows) else self._tilt.weights(rows, self._layout)

    def _condition(self, key: Array, given: Any, wanted: int, mesh: Any = None) -> Conditional:
        return condition_on(given, self._columns, self._layout, self._generator.batches(key, mesh), self._weigh, wanted)

    def _batches(self, key: Array, n: int, given: Any, mesh: Any, progress: bool | None) -> Iterator[np.ndarray]:
        latent, random, bar, left = self._generator.batches(key, mesh), host_random(key), Bar("generating", progress), n
        try:
            while left:
                if given is not None:
                    found = self._condition(jax.random.fold_in(key, left % 2**31), given, min(left, 100_000), mesh)
                    rows = found._rows[resample(found._weights, min(left, 100_000), random)]
                else:
                    rows, possible = decode(self._columns, next(latent))
                    rows = rows[possible]
                    if self._tilt is not None:  # Every batch has much the same weight, since each covers the data.
                        rows = rows[
                            resample(self._weigh(rows), max(int(len(rows) * self._tilt.efficiency / 2), 1), random)
                        ]
                yield rows[:left]
                left -= len(rows[:left])
                bar.update(1 - left / n)
        finally:
            bar.close()

    def _traced_sample(self, key: Array, n: int, given: Any) -> Array:
        plain = self._layout.kind != "frame" and all(column.kind != "derived" for column in self._columns)
        if given is not None or self._tilt is not None or not plain:
            raise InputError(
                "Under `jit` or `vmap`, a model gives only plain draws of an array: no DataFrame, no `given`, no "
                "constraints of your own and no column that is a sum of others."
            )
        model = refuse_gradients(jax.tree.map(jnp.asarray, self), "Rows of a learnt table cannot be differentiated.")
        return decode(model._columns, model._generator.at_least(key, n)[:n])[0]

    def __repr__(self) -> str:
        return f"A learnt table of {len(self.columns)} columns\n{self.report}"
