"""Nested R-hat and effective sample sizes. Arrays are (…, quantities, chains)."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_DRAWS_FOR_AUTOCORRELATION = 2**14


def nested_rhat(means: Array, variances: Array, family: int) -> Array:
    """Margossian et al. (2024), from each chain's mean and unbiased variance (zero for a single draw).

    It compares superchains of `family` neighbours, so it also works for short chains. With `family` 1 it is Gelman
    and Rubin's. It is NaN where there is nothing to compare.
    """
    groups = means.shape[-1] // family
    if groups < 2:
        return jnp.full(means.shape[:-1], jnp.nan, means.dtype)
    means, variances = (a[..., : groups * family].reshape(*a.shape[:-1], groups, family) for a in (means, variances))
    between = means.mean(-1).var(-1, ddof=1)
    within = variances.mean((-2, -1)) + (means.var(-1, ddof=1).mean(-1) if family > 1 else 0)
    return jnp.where(between == 0, 1, jnp.sqrt(1 + between / within))


def halves(draws: Array) -> tuple[Array, Array]:
    """The means and unbiased variances of each chain's first and last half, as twice as many chains."""
    length = len(draws) // 2
    parts = (draws[:length], draws[len(draws) - length :])
    means = [part.mean(0) for part in parts]
    variances = [jnp.sum((p - m[None]) ** 2, 0) / (length - 1) for p, m in zip(parts, means, strict=True)]
    return jnp.concatenate(means, -1), jnp.concatenate(variances, -1)


def effective_size(draws: Array, means: Array, variances: Array) -> Array:
    """For the mean of (draws, quantities, chains), given their `halves`: Geyer's initial monotone sequence.

    The variances come from all chains. The shape of the autocorrelation comes from as many as it needs, since its
    transform would otherwise cost more than the sampling.
    """
    length, chains = len(draws) // 2, draws.shape[-1]
    some = draws[..., : max(_DRAWS_FOR_AUTOCORRELATION // len(draws), 32)]
    series = jnp.concatenate([some[:length], some[len(draws) - length :]], -1).transpose(1, 2, 0)
    series = series - series.mean(-1, keepdims=True)
    padded = 2 ** math.ceil(math.log2(2 * length))
    spectrum = jnp.fft.rfft(series, padded)
    covariance = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length]
    shape = jnp.nan_to_num(covariance / covariance[:, :1])
    within = variances.mean(-1)[:, None]
    total = within * (length - 1) / length + means.var(-1, ddof=1)[:, None]
    correlation = (1 - within * (1 - shape * (length - 1) / length) / total).at[:, 0].set(1)
    pairs = correlation[:, : length // 2 * 2].reshape(len(total), -1, 2).sum(-1)
    time = 2 * jnp.maximum(jax.lax.cummin(pairs, axis=1), 0).sum(1) - 1
    count = 2 * length * chains
    return jnp.where(total[:, 0] == 0, count, count / jnp.maximum(time, 1 / math.log10(max(count, 10))))


def summarise(draws: Array, family: int) -> tuple[Array, Array, Array]:
    """R-hat, the effective size, and by how many standard errors the first and last half differ."""
    length, _, chains = draws.shape
    centre = draws[-1].mean(-1, keepdims=True)
    draws = draws - centre[None]
    if length < 8:  # Too short for an autocorrelation: the chains' means tell the effective size.
        means = draws.mean(0)
        variances = draws.var(0, ddof=1) if length > 1 else jnp.zeros_like(means)
        rhat = nested_rhat(means, variances, family) if length * family > 1 else jnp.full_like(means[:, 0], jnp.nan)
        size = jnp.clip(jnp.nan_to_num(draws.var((0, 2)) / means.var(-1), nan=1), 1, length) * chains
        return rhat, size, jnp.zeros_like(size)
    means, variances = halves(draws)
    size = effective_size(draws, means, variances)
    first, last = means[:, :chains], means[:, chains:]
    if family == 1:
        rhat = nested_rhat(means, variances, 1)
    else:
        half = length // 2
        spread = (variances[:, :chains] + variances[:, chains:]) * (half - 1) + (first - last) ** 2 * half / 2
        rhat = nested_rhat((first + last) / 2, spread / (2 * half - 1), family)
    variance = variances.mean(-1) + means.var(-1)
    return rhat, size, jnp.nan_to_num(jnp.abs((first - last).mean(-1)) / jnp.sqrt(4 * variance / size))
