"""Surveys that NumPy draws, and kriging as the textbook writes it."""

import numpy as np

MAP_ORIGIN = np.array([5e5, 5.7e6])


def between(kernel, first, second):
    return kernel(first[:, None] - second[None])


def survey(kernel, count, seed, extent=(100.0, 100.0)):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 1, (count, len(extent))) * extent
    factor = np.linalg.cholesky(between(kernel, points, points) + 1e-13 * np.eye(count))
    return points, factor @ random.normal(size=count)


def textbook_kriging(kernel, points, values, places, terms=lambda points: points[:, :0], noise=0.0):
    """The mean and the variance, from the system with Lagrange multipliers."""
    basis = terms(points)
    matrix = between(kernel, points, points) + (noise**2 + 1e-12) * np.eye(len(points))
    matrix = np.block([[matrix, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    right = np.vstack([between(kernel, points, places), terms(places).T])
    weights = np.linalg.solve(matrix, right)
    return values @ weights[: len(points)], kernel(0 * places[:1])[0] - np.sum(weights * right, 0)


def constant(points):
    return np.ones((len(points), 1))


def graded(count, seed=0):
    """Nodes that are refined round a hole."""
    random = np.random.default_rng(seed)
    radius, angle = np.exp(random.uniform(np.log(0.5), np.log(200), count)), random.uniform(0, 2 * np.pi, count)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
