"""Making and saving figures."""

import sys
from typing import Any

from jaxent._base.errors import InputError
from jaxent._base.writing import replacing


def new_figure(width: float, height: float) -> Any:
    """A notebook shows it as a cell's result. Elsewhere, use its `savefig`."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise InputError("Pictures need matplotlib. Install it, or jaxent with its `plot` extra.") from error
    if "ipykernel" in sys.modules:
        import matplotlib.pyplot as plt

        plt.close(plt.figure())  # Starts the notebook's backend, which knows how to show a figure.
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Any) -> None:
    with replacing(path) as temporary:
        try:
            figure.savefig(temporary, dpi=120, format=temporary.suffix[1:] or "png")
        except ValueError as error:
            raise InputError(f"Cannot save the picture as {path}: {error}") from None
