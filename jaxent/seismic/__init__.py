"""Ground motions: response spectra, and the law of accelerograms that has a given mean spectrum (Soize 2008, §7)."""

from jaxent.seismic.fitting import fit
from jaxent.seismic.measures import arias_intensity, peaks, rotd50, significant_duration
from jaxent.seismic.model import Model
from jaxent.seismic.oscillators import response_spectrum
from jaxent.seismic.targets import asce7, envelope_of, eurocode8, smoothed_spectrum

__all__ = [
    "Model",
    "arias_intensity",
    "asce7",
    "envelope_of",
    "eurocode8",
    "fit",
    "peaks",
    "response_spectrum",
    "rotd50",
    "significant_duration",
    "smoothed_spectrum",
]
