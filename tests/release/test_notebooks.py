"""Each notebook runs at a small size, and ends in a check of what it claims."""

from pathlib import Path

import nbclient
import nbformat
import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"
CHECKS = {
    "first_potential": 'abs(estimate.value["mean"] - 0.5) < 4.3 * estimate.stderr["mean"]',
    "maximum_entropy": 'abs(model.multipliers["mean"] - 0.5) < 4.3 * model.stderr["mean"] + 0.001',
    "learning_from_a_table": "(abs(rows.std() / table.std() - 1) < 0.05).all() and rows.ash.min() == 0",
    "random_fields": "abs(fit.kernel.length - 900) < 4.3 * fit.report.stderr['length'] "
    "and all(each.report.converged for each in (field, skewed, modulus, tensors))",
    "accelerograms": 'np.allclose(jaxent.read_record("motion.AT2").acceleration, motions[0], atol=1e-6)',
    "failure_probability": "abs(uniform / exact - 1) < 1e-3 "
    "and abs(subset.value - importance.value) < 4.3 * np.hypot(subset.stderr, importance.stderr)",
    # The scatter of 20,000 draws is known to 0.55%, and goes as the length to the power 0.35.
    "differentiable_pipeline": "abs(recovered / 0.2 - 1) < 4.3 * 0.017 "
    "and abs(jnp.cumsum(density) / density.sum() - (data[:, None] <= x).mean(0)).max() < 0.03",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXENT_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CHECKS[path.stem]}"))
    # Over local files rather than ports, which two workers might both choose.
    client = nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": str(tmp_path)}})
    client.create_kernel_manager().transport = "ipc"
    client.km.ip = str(tmp_path / "k")
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    nbformat.write(notebook, tmp_path / path.name)
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)
