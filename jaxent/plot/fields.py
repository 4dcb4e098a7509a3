"""A field beside the correlation and the marginal that it was asked to have."""

from typing import Any

import numpy as np

from jaxent._base.errors import InputError
from jaxent.fields.domains import Grid, nodes
from jaxent.fields.estimation import correlation
from jaxent.plot.figures import new_figure


def _show(figure: Any, axis: Any, values: np.ndarray, domain: Any) -> None:
    if domain.dimension == 1:
        order = np.argsort(nodes(domain)[:, 0])
        axis.plot(nodes(domain)[order, 0], values[order], linewidth=0.8)
        axis.set(xlabel="x", ylabel="value", title="One realisation")
        return
    if isinstance(domain, Grid):
        edges = [
            o + h * (np.arange(n + 1) - 0.5)
            for o, h, n in zip(domain.origin, domain.spacing, domain.shape, strict=True)
        ]
        shown = axis.pcolormesh(
            *edges[:2], (values if domain.dimension == 2 else values[..., domain.shape[2] // 2]).T, rasterized=True
        )
    else:
        shown = axis.scatter(*nodes(domain)[:, :2].T, c=values, s=max(30_000 / domain.size, 1), linewidths=0)
    figure.colorbar(shown, ax=axis, label="value")
    axis.set(xlabel="x", ylabel="y", title="One realisation" + (", middle slice" if values.ndim == 3 else ""))


def field(model: Any, realisations: Any) -> Any:
    """A figure of one realisation, and of the correlation and histogram of all. Pass one entry of a matrix field."""
    values, domain = np.asarray(realisations), model.domain
    if values.shape[1:] != domain.shape or np.iscomplexobj(values):
        raise InputError(
            f"Pass real fields of the shape (count, *{domain.shape}), such as draws[..., 0, 0], not {values.shape}."
        )
    figure = new_figure(13, 3.8)
    picture, lags, histogram = figure.subplots(1, 3)
    _show(figure, picture, values[0], domain)
    for axis in range(domain.dimension if isinstance(domain, Grid) else 1):
        found = correlation(values, domain, axis=axis, mean=getattr(model, "mean", None))
        name = f"along {'xyz'[axis]}" if isinstance(domain, Grid) else "by distance"
        lags.plot(found.lags, found.value, color=f"C{axis}", label=f"{name}, ± 2 errors")
        lags.fill_between(found.lags, *(found.value + s * found.stderr for s in (-2, 2)), color=f"C{axis}", alpha=0.2)
        if hasattr(model, "kernel"):
            asked = model.kernel(found.lags[:, None] * np.eye(domain.dimension)[axis])
            lags.plot(found.lags, asked / asked[0], "k--", linewidth=1, label="" if axis else "kernel")
    lags.set(xlabel="lag", ylabel="correlation", title=f"{len(values):,} realisations")
    lags.legend()
    _, edges, _ = histogram.hist(values.ravel(), 60, density=True, alpha=0.7, label="realisations")
    if hasattr(model, "marginal"):
        histogram.stairs(np.diff(model.marginal.cdf(edges)) / np.diff(edges), edges, color="black", label="marginal")
    histogram.set(xlabel="value", ylabel="density", title="Values at all nodes")
    histogram.legend()
    return figure
