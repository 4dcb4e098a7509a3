import warnings

import hypothesis
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from statistics_ import assert_within

import jaxent
from jaxent import plom
from jaxent.plom.steps import find_scale
from jaxent.plom.sums import find_sums
from jaxent.plom.table import clean

ROWS = 200
SHARES = ["sand", "silt", "clay"]


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(5)
    table = pd.DataFrame(100 * random.dirichlet([2, 3, 5], ROWS), columns=SHARES).round(1)
    table["plastic"] = random.lognormal(2, 0.5, ROWS).round(2)
    table["liquid"] = (table.plastic + 0.01 + random.exponential(1, ROWS)).round(2)
    table["depth"] = 10 * random.integers(1, 60, ROWS)
    table["blows"] = (20 + table.depth / 20 + random.normal(0, 3, ROWS) + 100).where(table.depth < 420)
    table.attrs["units"] = {"depth": "cm"}
    return table


@pytest.fixture(scope="module")
def model(table):
    return plom.fit(table, key=jax.random.key(0))


@pytest.mark.parametrize(
    "given", [None, {"sand": 20.0}, {"clay": 50.0}, {"sand": 20.0, "clay": 50.0}, {"liquid": 6.0}, {"depth": 500}]
)
def test_every_row_obeys_the_rules(table, model, key, given):
    rows = model.sample(key, 3000, given=given)
    assert len(rows) == 3000 and all((rows[name] == value).all() for name, value in (given or {}).items())
    assert rows[SHARES].sum(axis=1).between(99.9 - 1e-9, 100.1 + 1e-9).all() and (rows[SHARES] >= 0).all(axis=None)
    assert (rows.liquid > rows.plastic).all() and (rows.depth % 10 == 0).all()
    assert rows[SHARES].equals(rows[SHARES].round(1)) and rows.liquid.equals(rows.liquid.round(2))
    assert rows.blows[rows.depth >= 420].isna().all() and rows.blows[rows.depth < 400].notna().all()


def test_the_report_lists_the_rules(model):
    for words in (
        "between 99.9 and 100.1",
        "liquid > plastic",
        "multiples of 10 in depth",
        "blows is blank where depth",
    ):
        assert any(words in rule for rule in model.report.rules)
    assert "liquid > plastic" in " ".join(str(model.report).split())


def test_a_subgroup_with_a_blank_column_keeps_its_share(table, model, key):
    rows = model.sample(key, 20_000)
    share = (table.depth >= 420).mean()
    assert_within((rows.depth >= 420).mean(), share, np.sqrt(2 * share * (1 - share) / len(rows)))
    assert rows.attrs["units"] == {"depth": "cm"}


def test_predictions_obey_the_rules(model, key):
    found = model.predict({"sand": [20.0, 31.5], "silt": [30.0, 22.2], "depth": [100, 500]}, key=key)
    np.testing.assert_allclose(found.mean().clay, [50, 46.3], atol=0.1 + 1e-9)
    assert found.mean().blows.isna().tolist() == [False, True]
    assert model.predict({"sand": [20.0]}, key=key).mean()[["silt", "clay"]].sum(axis=1)[0] == pytest.approx(
        80, abs=0.2
    )
    with pytest.raises(jaxent.InputError, match="rules"):
        model.sample(key, 10, given={"sand": 60.0, "clay": 60.0})


def test_scattered_gaps_cost_no_rows(key, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=ROWS)
    table = pd.DataFrame(
        {"x": x, "y": np.where(random.random(ROWS) < 0.2 + 0.4 * (x > 0), np.nan, x + 0.2 * random.normal(size=ROWS))}
    )
    with pytest.warns(jaxent.DataWarning, match="gaps are filled"):
        rows = plom.fit(table, key=key).sample(key, 20_000)
    assert rows.notna().all(axis=None)
    assert_within(rows.x.mean(), x.mean(), 2 / np.sqrt(len(rows)))
    assert_within(rows.y.mean(), x.mean(), 0.3 / np.sqrt(ROWS / 2))


@pytest.mark.slow
def test_rules_hold_under_jit(table, key):
    model = plom.fit(table[[*SHARES, "plastic", "liquid"]].to_numpy(), key=key)
    rows = np.asarray(jax.jit(lambda model, key: model.sample(key, 2000))(model, key))
    assert np.abs(rows[:, :3].sum(1) - 100).max() < 0.101 and (rows[:, 4] > rows[:, 3]).all()
    assert len(np.unique(rows, axis=0)) == 2000


@hypothesis.given(st.sampled_from([0.001, 0.05, 0.25, 1, 10, 1 / 3, 2e-9]), st.integers(0, 1000))
def test_the_step_is_found(step, seed):
    counts = np.append(np.random.default_rng(seed).integers(-300, 900, 60), [7, 8])
    assert find_scale(step * counts, -np.inf, np.inf, 2.3e-16).step == pytest.approx(step, rel=1e-9)


@hypothesis.given(st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e9]))
def test_no_rule_is_found_in_noise(seed, unit):
    rows = unit * np.random.default_rng(seed).normal(size=(40, 4))
    assert not find_scale(rows[:, 0], -np.inf, np.inf, 2.3e-16).step
    assert not find_sums(np.round(3 * rows / unit), range(4), np.ones(4))


@pytest.mark.parametrize(
    ("name", "values", "is_kept"),
    [
        ("date", 20240101 + np.arange(20), False),
        ("Test", np.random.default_rng(0).permutation(20) + 1, False),
        ("Sample no.", 7 * np.arange(20) + 300, False),
        ("No. of cycles", 7 * np.arange(20) + 300, True),
        ("run time (s)", 7 * np.arange(20) + 300, True),
        ("Temperature", np.arange(20, 40), True),
    ],
)
def test_identifiers_are_told_from_quantities(name, values, is_kept):
    frame = pd.DataFrame({name: values, "x": np.sin(np.arange(20))})
    with warnings.catch_warnings(record=True, action="always") as notes:
        assert (name in clean(frame).layout.names) == is_kept
    assert is_kept or "keep=" in str(notes[0].message)
    assert name in clean(frame, keep=[name]).layout.names


def test_pandas_types_come_back(key, seed, tmp_path):
    random = np.random.default_rng(seed)
    grades = pd.CategoricalDtype(["low", "unused", "middle", "high"], ordered=True)
    columns = {
        "grade": pd.Series(random.choice(["low", "middle", "high"], 120)).astype(grades),
        "class": pd.Categorical(random.choice([3, 1], 120), [3, 2, 1]),
        "band": pd.cut(random.random(120), [0, 0.5, 1]),
        "text": pd.array(random.choice(["a", "b"], 120), dtype="string"),
        "count": pd.array(random.integers(0, 9, 120), dtype="Int64"),
        "flag": pd.array(random.random(120) < 0.5, dtype="boolean"),
        "plain flag": random.random(120) < 0.5,
        "single": pd.array(random.normal(size=120), dtype="Float32"),
    }
    table = pd.DataFrame(columns)
    jaxent.save(plom.fit(table, key=key), tmp_path / "model.jaxent")
    rows = jaxent.load(tmp_path / "model.jaxent").sample(key, 4000)
    assert rows.dtypes.equals(table.dtypes) and rows["class"].cat.categories.tolist() == [3, 2, 1]
    for name in ("grade", "class", "band"):
        shares = (t[name].value_counts(normalize=True, sort=False) for t in (rows, table))
        assert_within(*shares, 0.5 / np.sqrt(len(rows)))
