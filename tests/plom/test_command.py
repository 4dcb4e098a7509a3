import numpy as np
import pandas as pd
import pytest

from jaxent.cli import main


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(3)
    age = random.choice([7, 28, 90], 400)
    table = {"run": np.arange(400), "age": age, "water": random.normal(180, 10, 400)}
    pd.DataFrame(table | {"strength": 10 * np.log(age) + random.normal(size=400)}).to_csv(
        "runs.csv", index=False, sep=";", decimal=","
    )


def test_learn(runs, capsys, tmp_path):
    common = ["--rows", "2e3", "--given", "age=28"]
    assert main(["learn", "runs.csv", "--output", "more.csv", "--plot", "fit.png", "--save", "m.jaxent", *common]) == 0
    assert "'run' is left out" in capsys.readouterr().err
    more = pd.read_csv("more.csv")
    assert len(more) == 2000 and (more.age == 28).all()
    assert more.strength.mean() == pytest.approx(10 * np.log(28), abs=4.3 / np.sqrt(133))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["learn", "m.jaxent", "--output", "again.csv", *common]) == 0
    assert (tmp_path / "again.csv").read_bytes() == (tmp_path / "more.csv").read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.csv --output more.csv", "Cannot read"),
        ("runs.csv --output runs.csv", "overwrite"),
        ("runs.csv --output nowhere/more.csv", "folder is missing"),
        ("runs.csv --output more.csv --given agee=28", "not in the model"),
    ],
)
def test_bad_input_exits_with_2(runs, capsys, tmp_path, words, message):
    assert main(["learn", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["runs.csv"]


def test_predict(runs, tmp_path):
    (tmp_path / "inputs.csv").write_text("run,age,water\n1,7,175.0\n2,90,181.5\n3,28,400.0\n", "utf-8")
    assert main(["learn", "runs.csv", "--predict", "inputs.csv", "--output", "answers.csv"]) == 0
    answers = pd.read_csv("answers.csv")
    assert answers.run.tolist() == [1, 2, 3] and answers["outside the data"].tolist() == [0, 0, 1]
    np.testing.assert_allclose(answers["strength mean"][:2], 10 * np.log([7, 90]), atol=0.5)
    np.testing.assert_allclose((answers["strength 95%"] - answers["strength 5%"])[:2], 3.29, rtol=0.3)
