"""Every code block of the manual runs, in the order of its page."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxent
from jaxent import seismic

ROOT = Path(__file__).parents[2]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```" in page.read_text("utf-8")]


def write_the_readers_files(folder):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": random.choice([7, 28, 90], 200), "water": random.normal(180, 15, 200)})
    table.to_csv(folder / "runs.csv", index=False)
    x, y = random.uniform(0, 2000, (2, 150))
    zinc = np.exp(6 + np.sin(x / 300) * np.cos(y / 200) + random.normal(0, 0.2, 150))
    pd.DataFrame({"x": x, "y": y, "zinc": zinc}).to_csv(folder / "samples.csv", index=False)
    table[["age"]][:5].to_csv(folder / "inputs.csv", index=False)
    jaxent.write_record(folder / "record.AT2", random.normal(0, 0.1, 500), 0.01)
    np.savetxt(folder / "spectrum.txt", np.column_stack(seismic.eurocode8(0.3, "B")), header="period_s psa_g")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path):
    write_the_readers_files(tmp_path)
    blocks = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    lines = [
        shlex.split(line, comments=True) for kind, text in blocks if kind != "python" for line in text.splitlines()
    ]
    # The two targets of `make` are what the project's CI runs.
    commands = [["-m", *words] for words in lines if words not in (["make", "demo"], ["make", "test"])]
    program = "\n".join(text for kind, text in blocks if kind == "python")
    strict = f"import warnings, jaxent; warnings.simplefilter('error', jaxent.ConvergenceWarning)\n{program}"
    for command in (*commands, ["-c", strict]):
        found = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
        assert found.returncode == 0 and "NOT " not in found.stdout, found.stdout + found.stderr
