"""R-hat and effective sample sizes.

References:
    Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat: assessing the convergence of
    Markov chain Monte Carlo when running many short chains".
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization".
    Geyer (1992), "Practical Markov chain Monte Carlo": the initial monotone sequence.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxent._base.host import is_numpy, running_maximum, xp
from jaxent._base.precision import matmul
from jaxent.engine.cpu.blocks import by_blocks

_MANY_CHAINS = 128
"""From here on, the spread between chains gives an effective sample size to about a tenth."""
_FEWEST_DRAWS = 8
"""Of a chain that is to be split in halves, or to show an autocorrelation."""


class Convergence(NamedTuple):
    rhat: Float[Array, " quantities"]
    ess: Float[Array, " quantities"]
    drift: Float[Array, " quantities"]
    """By how many standard errors the two halves differ."""


def nested_rhat(
    means: Float[Array, "quantities chains"], variances: Float[Array, "quantities chains"], superchain: int
) -> Float[Array, " quantities"]:
    """From each chain's mean and unbiased variance, which is zero for a single draw.

    It compares groups of `superchain` neighbours, so it also works for short chains. For groups of one it is Gelman and
    Rubin's. It is NaN where there is nothing to compare.
    """
    groups = means.shape[-1] // superchain
    if groups < 2:
        return xp.full(means.shape[:-1], xp.nan, means.dtype)
    grouped = lambda array: array[:, : groups * superchain].reshape(-1, groups, superchain)
    between = grouped(means).mean(-1).var(-1, ddof=1)
    within = grouped(variances).mean((-2, -1))
    if superchain > 1:
        within = within + grouped(means).var(-1, ddof=1).mean(-1)
    return _rhat(between, within)


def _rhat(between: Float[Array, " quantities"], within: Float[Array, " quantities"]) -> Float[Array, " quantities"]:
    return xp.where(between == 0, 1, xp.sqrt(1 + between / within))


def _geyer_size(draws: Float[Array, "chains draws quantities"]) -> Float[Array, " quantities"]:
    """The effective sample size of the mean, from the autocorrelation of split chains."""
    length = draws.shape[1] // 2
    series = xp.concatenate([draws[:, :length], draws[:, -length:]]).transpose(2, 0, 1)
    means = series.mean(-1)
    padded = 2 ** math.ceil(math.log2(2 * length))
    spectrum = xp.fft.rfft(series - means[..., None], padded)
    covariance = xp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(-1, ddof=1)[:, None]
    correlation = xp.where(np.arange(length)[None] == 0, 1, 1 - (within - covariance) / total)
    pairs = correlation[:, : length // 2 * 2].reshape(len(total), -1, 2).sum(-1)
    time = 2 * xp.maximum(-running_maximum(-pairs, 1), 0).sum(1) - 1
    count = length * series.shape[1]
    return xp.where(total[:, 0] == 0, count, count / xp.maximum(time, 1 / math.log10(max(count, 10))))


def _half_sums(deviations: Float[Array, "chains draws quantities"]) -> Float[Array, "chains 4 quantities"]:
    """Each chain's sums over the two halves of its draws: of the deviations, and then of their squares."""
    length = deviations.shape[1]
    halves = np.stack([np.arange(length) < length // 2, np.arange(length) >= length // 2])
    if is_numpy():
        sums = [matmul(halves.astype(deviations.dtype), terms) for terms in (deviations, deviations**2)]
    else:
        parts = xp.where(halves[None, :, :, None], deviations[:, None], 0)
        sums = [terms.sum(2) for terms in (parts, parts**2)]
    return xp.concatenate(sums, axis=1)


def judge_series(draws: Float[Array, "chains draws quantities"], superchain: int) -> Convergence:
    chains, length, _ = draws.shape
    # Sums in float32 keep the small part that varies about a typical draw. That of a constant is exactly zero.
    typical = xp.tile(draws[:1, :1], (1, length, 1))
    sums = by_blocks(lambda block: _half_sums(block - typical), draws).transpose(1, 2, 0)
    first, second = sums[:2], sums[2:]
    counts = np.array([length // 2, length - length // 2], draws.dtype)[:, None, None]
    means, half_means = first.sum(0) / length, first / counts
    variances = xp.maximum(second.sum(0) - length * means**2, 0) / max(length - 1, 1)
    half_variances = (xp.maximum(second - counts * half_means**2, 0) / (counts - 1)).mean(0)
    # In one stack, they take a GPU two kernels.
    rows = xp.stack([means, half_means[0] - half_means[1], *half_means, variances, half_variances])
    (_, shift, _, _, within, within_halves), spreads = rows.mean(-1), rows.var(-1)
    between = spreads[0] * chains / max(chains - 1, 1)
    variance = within * (length - 1) / length + between
    is_short = length < _FEWEST_DRAWS
    if chains >= _MANY_CHAINS or is_short:
        most = length * (1 if is_short else math.log10(length * chains))
        ess = chains * xp.where(variance == 0, length, xp.clip(xp.nan_to_num(variance / between, nan=1), 1, most))
    else:
        ess = _geyer_size(draws - typical)
    if is_short or superchain > 1:
        rhat = nested_rhat(means, variances, superchain) if length * superchain > 1 else xp.full_like(ess, xp.nan)
    else:  # Each half counts as a chain.
        rhat = _rhat((spreads[2] + spreads[3] + shift**2 / 2) * chains / (2 * chains - 1), within_halves)
    # Between many chains, the differences' own spread is their error, whatever the autocorrelation.
    squared_error = spreads[1] / chains if chains >= _MANY_CHAINS else 4 * variance / ess
    drift = xp.zeros_like(ess) if is_short else xp.nan_to_num(xp.abs(shift) / xp.sqrt(squared_error))
    return Convergence(rhat, ess, drift)
