"""Generated rows and predictions, scored on rows that were held out, beside the peers."""

import os
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import cross_val_predict

from benchmarks.plom.problems import ASIDE, REAL, Problem, problem
from benchmarks.tools import DATA, NO_DATA
from jaxent import plom

GENERATED = 4000
SIZES = (200, 1000)
SHORT = ("building-response",)  # It has too few rows for the larger size.
JITTER = 0.1  # In standard deviations.
TUNING_ROWS = 300  # On which scikit-learn's Gaussian process fits its kernel. On 1,000, one fit takes a minute.
KEY = jax.random.key(0)


def pyplom(given: np.ndarray, replicas: int, **settings: object) -> np.ndarray:
    import plom

    return plom.PLoM(n_jobs=os.cpu_count(), verbose=0, random_state=0, **settings).fit(given).sample(n_samples=replicas)


def jitter(given: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.choice(given, GENERATED) + JITTER * random.standard_normal((GENERATED, given.shape[1]))


def copula(given: np.ndarray, random: np.random.Generator) -> np.ndarray:
    scores = stats.norm.ppf((stats.rankdata(given, axis=0) - 0.5) / len(given))
    return random.multivariate_normal(np.zeros(given.shape[1]), np.corrcoef(scores.T), GENERATED)


def mixture(given: np.ndarray, _: np.random.Generator) -> np.ndarray:
    fits = [GaussianMixture(count, reg_covar=1e-4, random_state=0).fit(given) for count in (1, 2, 3, 5, 8, 12)]
    return min(fits, key=lambda found: found.bic(given)).sample(GENERATED)[0]


PEERS = {
    "jitter": jitter,
    "copula": copula,
    "mixture": mixture,
    "pyplom": lambda given, _: pyplom(given, -(-1000 // len(given))),
}


def to_marginals(rows: np.ndarray, given: np.ndarray) -> np.ndarray:
    levels = (stats.rankdata(rows, axis=0) - 0.5) / len(rows)
    return np.column_stack([np.quantile(c, level, method="hazen") for c, level in zip(given.T, levels.T, strict=True)])


def score(case: Problem, rows: np.ndarray) -> dict[str, float]:
    """Nearness; a forest's AUC between generated and held-out rows; and the worst output's miss of the simulator."""
    rows = np.random.default_rng(0).permutation(rows)[: len(case.held_out)]
    tables = (case.given.to_numpy(float), case.held_out.to_numpy(float), rows)
    given, held, new = ((table - tables[0].mean(0)) / tables[0].std(0) for table in tables)
    labels = np.repeat([0, 1], [len(held), len(new)])
    forest = RandomForestClassifier(60, random_state=0, n_jobs=-1)
    votes = cross_val_predict(forest, np.vstack([held, new]), labels, cv=3, method="predict_proba")[:, 1]
    frame = pd.DataFrame(rows, columns=case.given.columns)
    truths = case.simulator(frame) if case.simulator else {}
    misses = [np.sqrt(np.mean((frame[name] - truth) ** 2)) / case.given[name].std() for name, truth in truths.items()]
    return {
        "nearness": np.median(cdist(new, given).min(1)) / np.median(cdist(held, given).min(1)),
        "AUC": roc_auc_score(labels, votes),
        "miss": max(misses, default=np.nan),
    }


def peer_scores(case: Problem) -> dict[str, dict[str, float]]:
    given = case.given.to_numpy(float)
    standardised = (given - given.mean(0)) / given.std(0)
    drawn = {name: draw(standardised, np.random.default_rng(0)) for name, draw in PEERS.items()}
    return {name: score(case, to_marginals(rows, given)) for name, rows in drawn.items()}


def _error(case: Problem, means: np.ndarray) -> float:
    """The root mean square, in standard deviations, averaged over the outputs."""
    truth = case.held_out[case.outputs].to_numpy(float)
    return float(np.mean(np.sqrt(np.mean((means - truth) ** 2, axis=0)) / truth.std(0)))


def _gaussian_process(inputs: np.ndarray, values: np.ndarray) -> GaussianProcessRegressor:
    def climb(objective: object, start: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
        found = optimize.minimize(objective, start, method="L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 40})
        return found.x, found.fun

    kernel = ConstantKernel() * Matern(np.full(inputs.shape[1], 3.0), nu=2.5) + WhiteKernel(0.1, (1e-7, 10))
    tuned = GaussianProcessRegressor(kernel, optimizer=climb, normalize_y=True)
    kernel = tuned.fit(inputs[:TUNING_ROWS], values[:TUNING_ROWS]).kernel_
    return GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(inputs, values)


def peer_errors(case: Problem) -> dict[str, float]:
    inputs, queries = (table.drop(columns=case.outputs).to_numpy(float) for table in (case.given, case.held_out))
    inputs, queries = ((table - inputs.mean(0)) / inputs.std(0) for table in (inputs, queries))
    fits = {
        "process": _gaussian_process,
        "forest": lambda *data: RandomForestRegressor(random_state=0, n_jobs=-1).fit(*data),
    }
    outputs = case.given[case.outputs].to_numpy(float).T
    means = {name: [fit(inputs, values).predict(queries) for values in outputs] for name, fit in fits.items()}
    return {name: _error(case, np.column_stack(found)) for name, found in means.items()}


def own_scores(case: Problem) -> dict[str, float]:
    model = plom.fit(case.given, key=KEY)
    found = model.predict(case.held_out.drop(columns=case.outputs), key=KEY)
    truth = case.held_out[case.outputs]
    inside = (found.quantile(0.05)[case.outputs] <= truth) & (truth <= found.quantile(0.95)[case.outputs])
    return score(case, model.sample(KEY, GENERATED).to_numpy(float)) | {
        "error": _error(case, found.mean()[case.outputs].to_numpy()),
        "coverage": inside.to_numpy().mean(),
        "outside": found.outside.mean(),
    }


def _line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    if not DATA.is_dir():
        print(NO_DATA)
        names = [name for name in names if name not in REAL]
    _line(
        "table",
        "rows",
        "nearness",
        "AUC",
        *PEERS,
        "miss",
        "peers' least",
        "error",
        "process",
        "forest",
        "coverage",
        "outside",
    )
    print("|---" * (11 + len(PEERS)) + "|")
    areas = []
    for name in names:
        for rows in SIZES[:1] if name in (*ASIDE, *SHORT) else SIZES:
            case = problem(name, rows)
            own = own_scores(case)
            peers = peer_scores(case).values()
            areas.append([found["AUC"] for found in (own, *peers)])
            misses = (own["miss"], min(found["miss"] for found in peers))
            _line(
                name,
                len(case.given),
                f"{own['nearness']:.2f}",
                *(f"{area:.2f}" for area in areas[-1]),
                *(f"{miss:.2g}" if case.simulator else "" for miss in misses),
                *(f"{error:.3g}" for error in (own["error"], *peer_errors(case).values())),
                f"{own['coverage']:.0%}",
                f"{own['outside']:.1%}",
            )
    _line("mean", "", "", *(f"{area:.2f}" for area in np.mean(areas, axis=0)), *[""] * 7)
    print()
