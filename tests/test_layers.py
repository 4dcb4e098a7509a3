"""A package imports only from the rows below its own, or from the right in its own row."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxent

ROOT = Path(jaxent.__file__).parent
ORDER = [
    *("cli", "plot", "io"),
    *("seismic", "plom", "rare", "fields", "matrices"),
    *("maxent", "vectors", "chaos", "mixtures", "filtering", "reduction", "_gp"),
    *("marginals", "engine"),
    "_base",
]


def imported_packages(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for parts in (name.split(".") for name in names):
            if parts[0] == "jaxent":  # The top level exports every layer, so it counts as the highest.
                yield parts[1] if parts[1:] and parts[1] in ORDER else "cli"


def test_the_import_finder_sees_every_form():
    source = "import jaxent.plom.a\ndef f():\n from jaxent import maxent, sample\n from jaxent.io.b import c"
    assert list(imported_packages(source)) == ["plom", "maxent", "cli", "io"]


def test_layers():
    files = list(ROOT.glob("*/**/*.py"))
    assert len(files) > 20
    for path in files:
        own = ORDER.index(path.relative_to(ROOT).parts[0])
        upward = [name for name in imported_packages(path.read_text("utf-8")) if ORDER.index(name) < own]
        assert not upward, f"{path} imports {upward}"


def test_importing_changes_no_setting_and_help_does_not_load_jax():
    program = """
import sys, jaxent.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(jaxent, name) for name in jaxent.__all__]
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)
