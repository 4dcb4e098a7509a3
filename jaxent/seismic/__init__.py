"""Ground motions: response spectra, and the law of accelerograms that has a given mean spectrum (Soize 2008, §7)."""

from jaxent.seismic.fitting import fit
from jaxent.seismic.measures import arias_intensity, peaks, rotd50, rotd100, significant_duration
from jaxent.seismic.model import Model
from jaxent.seismic.oscillators import response_spectrum
from jaxent.seismic.suites import Suite
from jaxent.seismic.targets import asce7, envelope_of, eurocode8, eurocode8_vertical, smoothed_spectrum

__all__ = [
    "Model",
    "Suite",
    "arias_intensity",
    "asce7",
    "envelope_of",
    "eurocode8",
    "eurocode8_vertical",
    "fit",
    "peaks",
    "response_spectrum",
    "rotd50",
    "rotd100",
    "significant_duration",
    "smoothed_spectrum",
]
