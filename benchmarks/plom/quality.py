"""Rows generated from one half of a real table, against the half that was held out."""

import os

import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import jaxent
from benchmarks.tools import DATA, NO_DATA
from jaxent.plom.report import marginal_distances

MOST_GIVEN, GENERATED = 1500, 6000


def pyplom(given: np.ndarray, replicas: int, **settings: object) -> np.ndarray:
    import plom

    return plom.PLoM(n_jobs=os.cpu_count(), verbose=0, random_state=0, **settings).fit(given).sample(n_samples=replicas)


def gaussian(given: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.multivariate_normal(given.mean(0), np.cov(given.T), GENERATED)


def copula(given: np.ndarray, random: np.random.Generator) -> np.ndarray:
    scores = stats.norm.ppf((stats.rankdata(given, axis=0) - 0.5) / len(given))
    levels = stats.norm.cdf(random.multivariate_normal(np.zeros(given.shape[1]), np.corrcoef(scores.T), GENERATED))
    return np.column_stack([np.quantile(column, level) for column, level in zip(given.T, levels.T, strict=True)])


def energy_distance(first: np.ndarray, second: np.ndarray) -> float:
    within = [cdist(rows, rows).sum() / (len(rows) * (len(rows) - 1)) for rows in (first, second)]
    return 2 * cdist(first, second).mean() - sum(within)


def main() -> None:
    if not DATA.is_dir():
        print(NO_DATA)
        return
    print("| table | method | std. ratio | covariance error | negative rows | KS distance | energy distance |")
    print("|---" * 7 + "|")
    for name in ("concrete", "building-response", "well-log"):
        table, random = jaxent.read_table(DATA / f"{name}.csv").dropna(), np.random.default_rng(0)
        given, held = np.array_split(random.permutation(table.select_dtypes("number").to_numpy(float)), 2)
        given, held = given[:MOST_GIVEN], held[:3000]
        methods = {
            "jaxent": jaxent.plom.fit(given, key=jax.random.key(0)).sample(jax.random.key(1), GENERATED),
            "pyplom": pyplom(given, 2 if len(given) > 1000 else 6),
            "Gaussian": gaussian(given, random),
            "Gaussian copula": copula(given, random),
            "kernel density": stats.gaussian_kde(given.T).resample(GENERATED, seed=0).T,
        }
        for method, rows in methods.items():
            old, new, test = ((t - given.mean(0)) / given.std(0) for t in (given, random.permutation(rows), held))
            error = np.linalg.norm(np.cov(new.T) - np.cov(old.T)) / np.linalg.norm(np.cov(old.T))
            print(
                f"| {name} | {method} | {new.std(0).min():.2f}–{new.std(0).max():.2f} | {error:.1%} | "
                f"{(rows < 0).any(1).mean():.0%} | {marginal_distances(test, new).mean():.3f} | "
                f"{energy_distance(test, new[:3000]):.4f} |",
                flush=True,
            )
