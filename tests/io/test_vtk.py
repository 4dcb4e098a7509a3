from urllib.parse import unquote

import meshio
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxent
from jaxent import fields

GRID = fields.Grid((3, 4, 5), 2.0)
VALUES = np.random.default_rng(0).normal(size=GRID.shape)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@given(name=st.text(min_size=1).filter(str.isprintable))
@example(name='k<1 & "σ">0, 5%20')
def test_any_name_and_booleans_come_back(suffix, name, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / f"field{suffix}"
    jaxent.write_vtk(path, GRID, {name: VALUES > 0})
    ((found, values),) = meshio.read(path).point_data.items()
    assert (unquote(found) if suffix == ".vtk" else found) == name  # meshio leaves the legacy format's escapes in.
    np.testing.assert_array_equal(values, VALUES.ravel() > 0)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint16, np.int32])
def test_legacy_files_hold_integers_in_a_type_that_vtk_reads(dtype, tmp_path):
    jaxent.write_vtk(tmp_path / "field.vtk", GRID, {"k": (VALUES > 0).astype(dtype)})
    assert b"k 1 60 vtktypeint64" in (tmp_path / "field.vtk").read_bytes()


@pytest.mark.parametrize("arrays", [{"two\nlines": VALUES}, {"text": VALUES.astype(str)}, {"short": VALUES[1:]}])
def test_what_vtk_cannot_hold_is_refused(arrays, tmp_path):
    with pytest.raises(jaxent.InputError):
        jaxent.write_vtk(tmp_path / "field.vtu", GRID, arrays)
    assert not list(tmp_path.iterdir())


def test_a_damaged_mesh_is_named(tmp_path):
    jaxent.write_vtk(path := tmp_path / "mesh.vtu", GRID, {})
    assert jaxent.read_mesh(path).size == GRID.size
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(jaxent.InputError, match="damaged"):
        jaxent.read_mesh(path)
