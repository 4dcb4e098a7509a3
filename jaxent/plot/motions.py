"""Ground motions, and their spectra against the target."""

from typing import Any

import numpy as np

from jaxent.plot.figures import new_figure
from jaxent.seismic.measures import integrate
from jaxent.seismic.oscillators import check_record, response_spectrum


def motions(model: Any, accelerations: Any, unit: str = "g") -> Any:
    """A figure of two motions with the model's envelope, one's velocity and displacement, and the spectra of all."""
    records, report = check_record(accelerations, model.dt), model.report
    records = records.reshape(-1, records.shape[-1])
    times, figure = model.dt * np.arange(records.shape[1]), new_figure(12, 6.5)
    axes = figure.subplot_mosaic("as;bs;vs;ds", width_ratios=(1, 1))
    for name, record in zip("ab", (records[0], records[-1]), strict=True):
        axes[name].plot(times, record, linewidth=0.6)
        axes[name].plot(times, 2 * model.std, "k--", times, -2 * model.std, "k--", linewidth=0.8)
        axes[name].set(ylabel=f"acceleration ({unit})")
    axes["a"].set(title="Two motions with ± 2 standard deviations, and the first integrated")
    labels = (f"velocity ({unit}·s)", f"displacement ({unit}·s²)")
    for name, series, label in zip("vd", integrate(records[0], model.dt), labels, strict=True):
        axes[name].plot(times, series, linewidth=0.8)
        axes[name].set(ylabel=label)
    axes["d"].set(xlabel="time (s)")
    periods = np.geomspace(report.periods[0], report.periods[-1], 150)
    found = np.asarray(response_spectrum(records, model.dt, periods, model.damping))
    axes["s"].semilogx(periods, found[:50].T, color="0.75", linewidth=0.5)[0].set_label("single motions")
    axes["s"].semilogx(periods, found.mean(0), label=f"mean of {len(found):,}")
    axes["s"].semilogx(report.periods, report.target, "k--", label="target")
    axes["s"].set(
        xlabel="period (s)", ylabel=f"pseudo-acceleration ({unit})", title=f"{model.damping:.0%} damping", ylim=0
    )
    axes["s"].legend()
    return figure
