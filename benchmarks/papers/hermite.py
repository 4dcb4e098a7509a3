"""Puig, Poirion and Soize 2002: simulation by Hermite expansion

Erratum: the marginal is Exp(1) − 1, whatever its formulas say. It does not give its step, which is 0.1 here.
"""

import numpy as np
from scipy import stats

from benchmarks.papers import KEY, Rows, mean_of
from jaxent import fields

MOMENTS = (0, 1, 2, 9, 44)
SPECTRUM = fields.Spectrum(lambda w: 100 / 270 / (2 * np.pi) * (1 + 0.6558 * w**2) / (1 + 0.2459 * w**2) ** (11 / 6))
TABLES = (
    ("spectrum", "marginal", (1.00, 1.976, 8.80, 42.18)),
    ("markov", "marginal", (1.00, 1.99, 9.03, 45.48)),
    ("spectrum", "moments", (1.01, 2.05, 8.90, 41.13)),
    ("markov", "moments", (1.01, 2.03, 8.88, 41.38)),
    ("plane", "marginal", (1.00, 2.00, 9.07, 44.53)),
    ("plane", "moments", (1.00, 2.01, 9.17, 45.58)),
)


def rows() -> Rows:
    for number, (case, known, theirs) in enumerate(TABLES, 1):
        given = {known: stats.expon(-1) if known == "marginal" else MOMENTS}
        if case == "plane":
            field = fields.translation(fields.Separable(SPECTRUM, SPECTRUM), fields.Grid((128, 128), 0.1), **given)
        else:
            field = fields.translation(SPECTRUM, fields.Grid(1024, 0.1), method=case, **given)
        draws = np.asarray(field.sample(KEY, 1000 if case == "plane" else 10_000), float)
        for order, value in enumerate(theirs, 2):
            each = (draws**order).reshape(len(draws), -1).mean(1)
            yield f"Table {number} ({case}, from the {known}): moment {order}", value, mean_of(each), MOMENTS[order - 1]
