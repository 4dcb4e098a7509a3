"""`plom.fit`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxent import maxent
from jaxent._base.checks import check_count, check_key, check_number, deliver
from jaxent._base.errors import ConvergenceError, InputError, notify
from jaxent.plom.columns import Column, calibrate, decode, encode
from jaxent.plom.generator import Generator, host_random, resample
from jaxent.plom.groups import find_groups
from jaxent.plom.manifold import Choices, Manifold, Summary, fit_manifold
from jaxent.plom.model import Model, Tilt
from jaxent.plom.report import compare
from jaxent.plom.table import MOST_COLUMNS, Layout, clean

_POOL = 20_000  # Generated rows on which the marginals, and the user's constraints, are fitted.


def fit(
    table: Any,
    *,
    key: Array | None = None,
    constraints: Any = "moments",
    bounds: Any = "auto",
    groups: Any = None,
    bandwidth: float | None = None,
    epsilon: float | None = None,
    basis: int | str | None = None,
    step: float | None = None,
    damping: float | None = None,
    warmup: int | None = None,
) -> Model:
    """Learn to generate rows like those of `table`, an array or a DataFrame with one row for each observation.

    Args:
        constraints: "moments" holds the data's mean and covariance; None gives the paper's method, which shrinks
            the spread. On top of "moments", a dictionary gives the means that some columns must have, and a pair
            `(features, targets)` those of `features(table)`, which returns a row of numbers for each row.
        bounds: "auto" keeps signs, piles of equal values and whole numbers. A dictionary adds (lower, upper) for some
            columns. None treats all numbers as unbounded reals, as the paper does.
        groups: lists of columns that are independent of the others, or "auto" to find them.
        bandwidth: ŝ, of the kernel density, below 1.
        epsilon: ε, of the diffusion kernel exp(−‖η − η′‖² / 4ε).
        basis: m, the number of basis vectors, counting the constant one. "full" gives the unreduced equation.
        step: Δr.
        damping: f₀.
        warmup: M₀, the steps before the first replica and between two.
    """
    keys = jax.random.split(check_key(key), 4)
    if not (constraints is None or isinstance(constraints, dict) or _is_pair(constraints) or constraints == "moments"):
        raise InputError('`constraints` must be "moments", None, {column: mean}, or a pair (features, targets).')
    check_number(bandwidth, "bandwidth", "between 0 and 1", lambda value: 0 < value < 1)
    for name, value in (("epsilon", epsilon), ("step", step), ("damping", damping)):
        check_number(value, name)
    basis = basis if basis is None or basis == "full" else check_count(basis, "basis", 2)
    warmup = None if warmup is None else check_count(warmup, "warmup")
    choices = Choices(constraints is not None, bandwidth, epsilon, basis, step, damping, warmup)

    rows, layout, notes = clean(table)
    columns, latent = encode(rows, layout, bounds, host_random(keys[0]).permutation(len(rows)))
    if latent.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"With one for each category there are {latent.shape[1]:,} columns. The limit is {MOST_COLUMNS:,}."
        )
    places = [[p for j in group for p in columns[j].latent] for group in find_groups(groups, columns, latent, layout)]
    dtype = np.float32 if layout.dtypes[0] == "float32" else jax.dtypes.canonicalize_dtype(np.float64)
    fitted = [
        fit_manifold(latent[:, own], choices, jax.random.fold_in(keys[1], k), dtype) for k, own in enumerate(places)
    ]
    generator = Generator(tuple(manifold for manifold, _ in fitted), tuple(np.argsort(np.concatenate(places)).tolist()))

    tilt = None
    if choices.holds_moments and (bounds is not None or constraints != "moments"):
        pool = generator.at_least(keys[2], min(_POOL, 200 * len(rows)))
        columns = calibrate(columns, pool)
        tilt = None if constraints == "moments" else _fit_tilt(constraints, columns, pool, layout, notes)
    held = choices.holds_moments
    shown = generator.at_least(keys[3], min(_POOL // 2, 50 * len(rows))) if held else generator.present(keys[3])
    generated, possible = decode(columns, shown)
    if possible.mean() < 0.5:
        raise InputError(
            "A column is a sum of others, and mostly leaves its bounds. Remove it, and compute it afterwards."
        )
    generated = generated[possible]
    if tilt is not None:
        generated = generated[resample(tilt.weights(generated, layout), len(generated), host_random(keys[3]))]
    summaries = tuple(_with_concentration(*pair, latent[:, own]) for pair, own in zip(fitted, places, strict=True))
    report = compare(rows, generated, layout, summaries, notes, choices.holds_moments and tilt is None)
    model = Model(report, layout, columns, generator, tilt)
    return deliver(model, report.converged, lambda: str(report), throw=False, fatal=True)


def _is_pair(constraints: Any) -> bool:
    return isinstance(constraints, tuple) and len(constraints) == 2 and callable(constraints[0])


def _with_concentration(manifold: Manifold, summary: Summary, latent: np.ndarray) -> Summary:
    points = np.linalg.lstsq(manifold.loadings.T, (latent - manifold.mean).T, rcond=None)[0].T
    moved = np.asarray(manifold.replicas.law.rows(manifold.replicas.state.position), float)
    return dataclasses.replace(summary, concentration=float(np.mean((moved - points) ** 2) / np.mean(points**2)))


def _fit_tilt(
    constraints: Any, columns: tuple[Column, ...], pool: np.ndarray, layout: Layout, notes: list[str]
) -> Tilt:
    """The least change of the rows' law that meets the user's constraints: `maxent.reweight` on generated rows."""
    features, targets = constraints if _is_pair(constraints) else (None, list(constraints.values()))
    places = () if features else tuple(map(layout.index, constraints))
    if any(layout.categories[j] for j in places) or not (features or places):
        raise InputError("`constraints` must name numeric columns. For a category's share, use (features, targets).")
    rows, possible = decode(columns, pool)
    tilt = Tilt(features, places, None, None, None, None)
    values = tilt.values(rows[possible], layout)
    centre, scale = values.mean(0), np.where(values.std(0) > 0, values.std(0), 1)
    try:
        targets = (np.asarray(targets, float).reshape(len(centre)) - centre) / scale
    except (TypeError, ValueError):
        raise InputError(f"The constraints need {len(centre)} numbers as their targets, not {targets!r}.") from None
    try:
        result = maxent.reweight(lambda row: row, targets, (values - centre) / scale)
    except ConvergenceError as error:
        ranges = ", ".join(f"{low:g} to {high:g}" for low, high in zip(values.min(0), values.max(0), strict=True))
        raise ConvergenceError(
            f"No weighting of the rows meets the constraints. Their values run from {ranges}."
        ) from error
    efficiency = float(result.ess) / len(values)
    if efficiency * len(columns[0].values) < 20:
        notes.append(
            notify(f"The constraints rest on only about {efficiency * len(columns[0].values):.0f} given rows.")
        )
    return Tilt(features, places, centre + scale * targets, scale, np.asarray(result.multipliers, float), efficiency)
