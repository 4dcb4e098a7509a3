"""Which axes of a NumPyro model's sites belong to which plates."""

from typing import Any, NamedTuple

import numpy as np

_RESERVED = ("chain", "draw", "sample")
"""ArviZ's own dimensions. It stacks the first two into the third."""


class Plate(NamedTuple):
    name: str
    """Of its dimension, which differs from the plate's own if that is taken."""
    axis: int
    """Negative: it counts from the end of the batch shape."""
    size: int


class Plated(NamedTuple):
    """A site inside plates."""

    site: str
    plates: tuple[Plate, ...]
    events: int
    """The number of axes after the batch shape, which a log likelihood does not have."""

    def names(self, shape: tuple[int, ...], has_events: bool) -> dict[int, str]:
        """By the number of the axis."""
        batch = len(shape) - self.events * has_events
        return {batch + plate.axis: plate.name for plate in self.plates if _fits(plate, shape[: max(batch, 0)])}


def plated_sites(trace: dict[str, dict[str, Any]]) -> list[Plated]:
    sites = {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
    sizes: dict[str, int] = {}
    found = []
    for name, site in sites.items():
        plates: list[Plate] = []
        for frame in site["cond_indep_stack"]:
            label, size = str(frame.name), int(frame.size)
            taken = (*_RESERVED, *sites, *(plate.name for plate in plates))
            while label in taken or sizes.setdefault(label, size) != size:
                label += "_plate"
            plates.append(Plate(label, frame.dim, size))
        if plates and (events := _events(site, plates)) is not None:
            found.append(Plated(name, tuple(plates), events))
    return found


def _events(site: dict[str, Any], plates: list[Plate]) -> int | None:
    """A deterministic site does not state them, so its shape must fit its plates in just one way."""
    if site["type"] == "sample":
        return site["fn"].event_dim
    shape = np.shape(site["value"]) if hasattr(site["value"], "shape") else ()
    counts = [sum(_fits(plate, shape[: len(shape) - events]) for plate in plates) for events in range(len(shape))]
    return counts.index(max(counts)) if counts and counts.count(max(counts)) == 1 else None


def _fits(plate: Plate, batch_shape: tuple[int, ...]) -> bool:
    return len(batch_shape) >= -plate.axis and batch_shape[plate.axis] == plate.size
