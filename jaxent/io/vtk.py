"""Fields as VTK files, for ParaView."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxent._base.errors import InputError
from jaxent._base.writing import replacing
from jaxent.fields.domains import Domain, Grid, check_domain, nodes

_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def _cells(domain: Domain) -> list[tuple[str, np.ndarray]]:
    shape = [size for size in domain.shape if size > 1]
    if not isinstance(domain, Grid) or not shape:
        return [("vertex", np.arange(domain.size)[:, None])]
    first = np.indices([size - 1 for size in shape]).reshape(len(shape), -1, 1)
    corners = _CORNERS[: 2 ** len(shape), : len(shape)].T[:, None]
    return [(("line", "quad", "hexahedron")[len(shape) - 1], np.ravel_multi_index(tuple(first + corners), shape))]


def write_vtk(path: Any, domain: Domain, arrays: dict[str, Any], *, cells: Any = None) -> None:
    """Write named fields, each of the shape (*domain.shape, ...), to a .vtu or .vtk file.

    Args:
        cells: for the nodes of a mesh, its elements as meshio takes them: [("tetra", connectivity)].
    """
    try:
        import meshio
    except ImportError as error:
        raise InputError("Writing VTK needs meshio. Install it, or jaxent with its `vtk` extra.") from error
    domain, data = check_domain(domain), {}
    if Path(path).suffix not in (".vtu", ".vtk"):
        raise InputError(f"The name {path} must end in .vtu or .vtk.")
    for name, values in arrays.items():
        if np.shape(values)[: len(domain.shape)] != domain.shape or np.iscomplexobj(values):
            raise InputError(
                f"{name!r} has the shape {np.shape(values)}. Pass one real field, of the shape {domain.shape}."
            )
        data[name] = np.asarray(values).reshape((domain.size, -1) if np.ndim(values) > len(domain.shape) else -1)
    mesh = meshio.Mesh(np.pad(nodes(domain), ((0, 0), (0, 3 - domain.dimension))), cells or _cells(domain), data)
    with replacing(path) as temporary:
        mesh.write(temporary)
