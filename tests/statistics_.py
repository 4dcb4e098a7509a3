"""Comparisons whose tolerance is the standard error."""

import numpy as np
from scipy import stats

FALSE_ALARM = 2e-5


def assert_within(value, truth, stderr, slack=0.0):
    """Fails by chance once in 50,000 calls, however many entries there are. `slack` is a known bias or rounding."""
    value, truth, stderr = np.broadcast_arrays(*(np.asarray(a, float) for a in (value, truth, stderr)))
    limit = stats.norm.isf(FALSE_ALARM / 2 / value.size) * stderr + slack
    assert np.all(np.abs(value - truth) <= limit), f"got {value}, true {truth}, standard error {stderr}"


def assert_mean(independent, truth, slack=0.0):
    """The mean over the first axis, whose entries are independent."""
    independent = np.asarray(independent, float)
    assert_within(independent.mean(0), truth, independent.std(0, ddof=1) / np.sqrt(len(independent)), slack)


def assert_chain_mean(values, truth, slack=0.0):
    """The mean of (chains, draws, ...)."""
    assert_mean(np.asarray(values, float).mean(1), truth, slack)


def assert_follows(independent, law):
    assert stats.kstest(np.asarray(independent, float), law.cdf).pvalue > FALSE_ALARM
