"""Means of independent groups of chains. Their spread is the error of whatever is computed from each of them."""

from jax import Array
from jaxtyping import Float

from jaxent._base.host import xp

_GROUPS = 16
"""Their spread gives a standard error to a fifth. A derivative's memory grows with their number."""


def group_count(chains: int) -> int:
    return min(chains, _GROUPS)


def in_groups(
    values: Float[Array, "... chains"], groups: int, filling: str = "constant"
) -> Float[Array, "... members groups"]:
    """The chains are dealt out in turn. The last round is filled as by `numpy.pad`."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % groups)]
    return xp.pad(values, padding, filling).reshape(*values.shape[:-1], -1, groups)


def group_means(
    sums: Float[Array, "values chains"], weights: Float[Array, "1 chains"], is_spread: bool = False
) -> Float[Array, "groups values"]:
    """From each chain's weighted sums. If they are spread over devices, only their totals are exchanged."""
    chains = sums.shape[-1]
    groups = group_count(chains)

    def totals(rows: Float[Array, "rows chains"]) -> Float[Array, "groups rows"]:
        if not is_spread:
            return in_groups(rows, groups).sum(-2).T
        is_member = xp.arange(groups)[:, None, None] == xp.arange(chains)[None, None] % groups
        return xp.where(is_member, rows[None], 0).sum(-1)

    return about_the_mean(totals(sums), totals(weights)[:, 0])


def about_the_mean(sums: Float[Array, "groups ..."], weights: Float[Array, " groups"]) -> Float[Array, "groups ..."]:
    """Each group's mean. Where their weights differ, it is taken to first order, so that all count alike."""
    mean = sums.sum(0, keepdims=True) / weights.sum()
    return mean + (sums - weights.reshape(-1, *[1] * (sums.ndim - 1)) * mean) / weights.mean()
