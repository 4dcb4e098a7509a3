"""A wheel and a clone install into clean environments, with the oldest JAX that is claimed and with the newest."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
NOTEBOOKS = [json.loads(path.read_text("utf-8")) for path in (ROOT / "notebooks").glob("*.ipynb")]
FIRST_CELLS = ["".join(next(c for c in book["cells"] if c["cell_type"] == "code")["source"]) for book in NOTEBOOKS]
FIRST_CELL = FIRST_CELLS[0]
PROGRAM = """
import pathlib, sys, jax, jax.numpy as jnp, jaxent
from jaxent import rare
home = pathlib.Path(jaxent.__file__).parent
assert home.is_relative_to(sys.prefix) and (home / "py.typed").exists()
sys.path.append(sys.argv[1])
from storing import STORED, stored_model
key = jax.random.key(0)
for name in STORED:
    model = stored_model(name)
    is_model = name != "kernel_fit" and not name.startswith("chains_")
    assert not is_model or all(len(leaf) == 3 for leaf in jax.tree.leaves(model.sample(key, 3)))
slope = jax.grad(lambda k: jaxent.expect(jnp.square, lambda x: k * x * x / 2, 0.0, key=key, rtol=0.003).value)(1.0)
assert abs(slope + 1) < 0.1
fitted = jaxent.maxent.fit(jnp.square, 0.5, 0.0, key=key)
assert abs(fitted.multipliers - 1) < 4.3 * fitted.stderr
found = rare.probability(lambda x: x[0] + 5, stored_model("gaussian_vector"), key=key)
assert abs(found.value - 0.00135) < 4.3 * found.stderr
print(jax.__version__)
"""


def run(*command, cwd):
    found = subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True)
    assert found.returncode == 0, found.stdout[-3000:] + found.stderr[-3000:]
    return found.stdout


def interpreter(version):
    managed = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob(f"versions/{version}.*/bin/python")
    for path in filter(None, (sys.executable, shutil.which(f"python{version}"), *managed)):
        if subprocess.run([path, "--version"], capture_output=True, text=True).stdout.startswith(f"Python {version}."):
            return path
    return pytest.skip(f"Python {version} is not installed")


def package(form, folder, beside):
    """From a copy of the working tree, so that what is not yet committed is tested too."""
    shutil.copytree(ROOT / "jaxent", folder / "jaxent", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    if form == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", beside, ".", cwd=folder)
        return
    for words in ("init", "add .", "-c user.name=jaxent -c user.email= -c commit.gpgsign=false commit -m Copy"):
        run("git", *words.split(), cwd=folder)
    run("git", "clone", folder, "jaxent", cwd=beside)


def test_all_notebooks_install_alike():
    assert len({cell.partition("SMALL")[0] for cell in FIRST_CELLS}) == 1


@pytest.mark.parametrize(("python", "jax", "form"), [("3.11", "0.7.2", "wheel"), ("3.13", "newest", "clone")])
def test_installation(python, jax, form, tmp_path):
    scripts = tmp_path / "environment" / "bin"
    run(interpreter(python), "-m", "venv", scripts.parent, cwd=tmp_path)
    install = scripts / "python", "-m", "pip", "install", "--quiet", "--no-compile"
    if jax != "newest":
        run(*install, f"jax=={jax}", f"jaxlib=={jax}", cwd=tmp_path)
    # A notebook's first cell does the installing, in a folder that holds nothing else.
    beside = tmp_path / "notebook"
    beside.mkdir()
    refused = subprocess.run([scripts / "python", "-c", FIRST_CELL], cwd=beside, env=CLEAN, capture_output=True)
    assert refused.returncode and refused.stderr.count(b"\n") == 1 and b"Upload" in refused.stderr
    package(form, tmp_path / "source", beside)
    run(scripts / "python", "-c", f"{FIRST_CELL}\nimport jaxent, matplotlib\njaxent.sample", cwd=beside)
    assert "Converged" in run(scripts / "jaxent", "demo", cwd=tmp_path)
    version = run(scripts / "python", "-c", PROGRAM, ROOT / "tests", cwd=tmp_path).strip()
    assert (version == "0.7.2") == (jax == "0.7.2")
    shutil.rmtree(scripts.parent)
