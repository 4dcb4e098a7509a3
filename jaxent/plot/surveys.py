"""Measurements of a field: their variogram, the fitted kernel, and the maps that follow from them."""

from typing import Any

import numpy as np

from jaxent.fields.domains import Domain, Grid, nodes
from jaxent.fields.fits import KernelFit
from jaxent.fields.variograms import Variogram
from jaxent.plot.figures import new_figure
from jaxent.plot.panels import Request, row_of

MOST_MARKED = 2000
"""More observations than this would hide the map under them."""


def _literal(text: Any) -> str:
    """matplotlib reads what lies between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def _triangles(domain: Domain) -> np.ndarray | None:
    """Of a plane mesh. The first nodes of a higher-order element are its corners."""
    corners = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
    blocks = [(corners.get(kind.rstrip("0123456789")), block) for kind, block in getattr(domain, "cells", ())]
    found = [block[:, which].reshape(-1, 3) for which, block in blocks if which]
    return np.concatenate(found) if found and domain.dimension == 2 else None


def field_map(axis: Any, values: np.ndarray, domain: Domain, label: str, title: str, **colours: Any) -> None:
    """A curve on a line, and otherwise a map. Of a grid with three axes, the middle slice."""
    places = nodes(domain)
    if domain.dimension == 1:
        order = np.argsort(places[:, 0])
        axis.plot(places[order, 0], values[order], linewidth=0.8)
        axis.set(xlabel="x", ylabel=label, title=title)
        return
    if isinstance(domain, Grid):
        sides = zip(domain.origin, domain.spacing, domain.shape, strict=True)
        edges = [origin + step * (np.arange(size + 1) - 0.5) for origin, step, size in sides]
        plane = values if domain.dimension == 2 else values[..., domain.shape[2] // 2]
        shown = axis.pcolormesh(*edges[:2], plane.T, rasterized=True, **colours)
    elif (triangles := _triangles(domain)) is not None:
        shown = axis.tripcolor(*places.T, values, triangles=triangles, shading="gouraud", rasterized=True, **colours)
    else:
        size = np.clip(30_000 / domain.size, 1, 100)
        shown = axis.scatter(*places[:, :2].T, c=values, s=size, linewidths=0, **colours)
    axis.figure.colorbar(shown, ax=axis, label=label)
    axis.set(xlabel="x", ylabel="y", title=title + (", middle slice" if values.ndim == 3 else ""))
    axis.locator_params(nbins=4)
    if 0.2 * domain.extent[0] < domain.extent[1] < 5 * domain.extent[0]:
        axis.set_aspect("equal")


def maps(
    axes: Any, domain: Domain, mean: Any, deviation: Any, draw: Any, seen: tuple[np.ndarray, np.ndarray], label: str
) -> None:
    """Three panels. The mean and the realisation share their colours."""
    points, values = seen
    colours = {"vmin": min(draw.min(), mean.min()), "vmax": max(draw.max(), mean.max())}
    field_map(axes[0], mean, domain, label, "Mean", **colours)
    field_map(axes[1], deviation, domain, label, "Standard deviation", cmap="magma")
    field_map(axes[2], draw, domain, label, "One realisation", **colours)
    for axis in axes[:2] if len(points) <= MOST_MARKED else ():
        axis.autoscale_view()
        axis.set_autoscale_on(False)
        if domain.dimension > 1:
            axis.plot(*points[:, :2].T, "o", markersize=2.5, color="white", mec="black", mew=0.4)
    if domain.dimension == 1:
        for axis in (axes[0], axes[2]):
            axis.plot(points[:, 0], values, "k.", markersize=4)


def _classes(axis: Any, found: Variogram, colour: str) -> None:
    along = "" if found.direction is None else f" along ({', '.join(f'{part:.2f}' for part in found.direction)})"
    style = {"fmt": "o", "markersize": 4, "linewidth": 0.8, "color": colour}
    axis.errorbar(
        found.distance, found.semivariance, np.nan_to_num(found.stderr), label=f"data{along}, ± 1 error", **style
    )


def _finish(axis: Any, title: str, unit: str | None) -> None:
    axis.set(xlabel="distance", ylabel=f"semivariance ({unit})²" if unit else "semivariance", title=title)
    axis.set(xlim=0, ylim=0)
    axis.legend(loc="lower right")


def _fitted(axis: Any, fit: KernelFit, unit: str | None) -> None:
    for number, found in enumerate(each for each in fit.variograms if len(each.pairs)):
        _classes(axis, found, f"C{number}")
        distances = np.linspace(1e-4, 1.05, 200) * found.distance.max()
        lags = distances[:, None] * (np.ones(1) if found.direction is None else found.direction)[None]
        curve = fit.kernel(0 * lags) - fit.kernel(lags) + fit.noise
        axis.plot(distances, curve, color=f"C{number}", label="" if number else fit.report.family)
    _finish(axis, "Variogram" + (" of the normal scores" if "scores" in fit.report._data else ""), unit)


def variogram(found: Variogram, request: Request) -> Any:
    figure, (axis,) = row_of(1)
    _classes(axis, found, "C0")
    _finish(axis, f"Variogram of {found.pairs.sum():,} pairs", request.unit)
    return figure


def kernel_fit(fit: KernelFit, request: Request) -> Any:
    figure, (curves, left_out, spread) = row_of(3)
    _fitted(curves, fit, request.unit)
    left_out.plot(fit.values - fit.residuals, fit.values, ".", markersize=4)
    left_out.axline((fit.values.mean(),) * 2, slope=1, color="black", linestyle="--", linewidth=1)
    left_out.set(
        xlabel=request.label("kriged from the others"), ylabel=request.label("measured"), title="Leaving one out"
    )
    spread.hist(fit.residuals / fit.deviations, 25, density=True, alpha=0.7, label="residuals")
    scores = np.linspace(-4, 4, 200)
    spread.plot(scores, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1, label="expected")
    spread.set(xlabel="residual over its kriging deviation", ylabel="density")
    spread.set(title=f"{fit.report.coverage:.0%} within their 95% intervals")
    spread.legend()
    return figure


def site(
    fit: KernelFit,
    domain: Domain,
    moments: dict[str, np.ndarray],
    draw: np.ndarray,
    seen: tuple[np.ndarray, np.ndarray],
    label: str,
    names: list[str],
) -> Any:
    """The picture of `jaxent field`. `names` are those of the coordinates."""
    figure = new_figure(11, 9)
    first, *others = figure.subplots(2, 2).ravel()
    _fitted(first, fit, None)
    maps(others, domain, moments["mean"], moments["deviation"], draw, seen, _literal(label))
    for axis in others:
        axis.set(**dict(zip(("xlabel", "ylabel"), map(_literal, names), strict=False)))
    return figure
