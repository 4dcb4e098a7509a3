"""From latent rows to rows of the table: the coordinates, then the lifted columns, then the rules."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxent.plom.columns import Column, calibrated
from jaxent.plom.features import Rows
from jaxent.plom.lifts import Lift
from jaxent.plom.rules import Rules
from jaxent.plom.warps import Numbers

_LEAST_POOL = 20  # Rows to which a column's quantiles can be fitted.


class Assembly(NamedTuple):
    columns: tuple[Column, ...]
    lifts: tuple[Lift, ...]
    rules: Rules

    def rows(self, latent: Numbers, xp: ModuleType = np) -> tuple[Numbers, Numbers]:
        """The rows, and which of them obey the rules."""
        return self._assemble(latent, xp, None)[1:]

    def calibrated(self, latent: Rows, rounds: int = 6) -> "Assembly":
        """So that rows from this pool have the data's marginals, once those that break a rule are refused."""
        assembly = self
        counted = np.ones((len(latent), len(self.columns)), bool)
        for _ in range(rounds):
            columns, rows, possible = assembly._assemble(latent, np, counted)
            assembly = assembly._replace(columns=columns)
            counted = possible[:, None] & np.isfinite(rows)
            if counted.all():
                break
        return assembly

    def _assemble(
        self, latent: Numbers, xp: ModuleType, counted: np.ndarray | None
    ) -> tuple[tuple[Column, ...], Numbers, Numbers]:
        """Each column is first calibrated on the cells that are `counted`, if any are."""
        columns = list(self.columns)
        lifts = {lift.target: lift for lift in self.lifts}
        parts = [latent[:, 0]] * len(columns)
        for j in [*(j for j in range(len(columns)) if j not in lifts), *lifts]:
            if columns[j].kind == "scored":
                scores = latent[:, columns[j].latent[0]]
                if j in lifts:
                    scores = lifts[j].warped(parts, scores, xp)
                if j in lifts and lifts[j].is_exact:
                    values = lifts[j].warp.backward(scores, xp)
                else:
                    if counted is not None and counted[:, j].sum() >= _LEAST_POOL:
                        columns[j] = calibrated(dataclasses.replace(columns[j], reach=1.0), scores[counted[:, j]])
                    values = columns[j].from_scores(scores, xp)
            else:
                values = columns[j].decode(latent, xp)
            parts[j] = self.rules.scales[j].snap(values, xp)
        return (tuple(columns), *self.rules.enforce(parts, (), xp))
