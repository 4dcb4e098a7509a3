"""`python -m benchmarks.seismic [paper] [spectra] [asce7] [elcentro]`"""

import logging
import sys
import types
import warnings
from functools import partial

import jax
import numpy as np

import jaxent
from benchmarks.papers.maxent import motion_problem
from benchmarks.tools import DATA, NO_DATA, in_new_process, peak_megabytes, timed, warm_and_compile
from jaxent import seismic
from jaxent._base.devices import describe_device
from jaxent.seismic.measures import integrate

KEY, OTHER = jax.random.split(jax.random.key(0))


def spectra() -> None:
    # pyrotd asks a module that setuptools no longer ships for its own version, and for nothing else.
    sys.modules.setdefault(
        "pkg_resources", types.SimpleNamespace(get_distribution=lambda _: types.SimpleNamespace(version=""))
    )
    import eqsig.sdof
    import pyrotd

    (record, dt), periods = jaxent.read_record(DATA / "RSN6_ElCentro_180.AT2"), np.geomspace(0.1, 10, 100)
    for repeats in (4, 1):
        batch = np.tile(record.astype(np.float32), (256, repeats))
        _, seconds, compiling = warm_and_compile(partial(seismic.response_spectrum, batch, dt, periods), 3)
        print(
            f"100 periods of {batch.shape[1]:,} points: {1e3 * seconds / 256:.2f} "
            f"ms a record; compiling {compiling:.1f} s"
        )
    peers = {
        "pyrotd": partial(pyrotd.calc_spec_accels, dt, record, 1 / periods),
        "eqsig": partial(eqsig.sdof.pseudo_response_spectra, record, dt, periods, 0.05),
    }
    for name, peer in peers.items():
        other = warm_and_compile(peer, 5)[1]
        print(f"{name}: {1e3 * other:.1f} ms, {other / seconds * 256:.0f}× slower", flush=True)


def paper() -> str:
    problem = motion_problem()
    fit = partial(seismic.fit, **problem, key=KEY, tolerance=0.03)
    cold, (model, warm) = timed(fit)[1], timed(fit)
    motions = model.sample(OTHER, 60_000)  # So many that their own noise is well below the 1% that is asked.
    miss = np.abs(seismic.response_spectrum(motions, problem["dt"], problem["periods"]).mean(0) / problem["psa"] - 1)
    return (
        f"128 points, 40 periods: {cold:.0f} s with compiling, then {warm:.0f} s; {int(model.report.fit.iterations)} "
        f"Newton steps. On {len(motions):,} fresh motions the spectrum is within {miss.max():.1%}, and standard "
        f"deviations within {np.abs(motions.std(0) / model.std - 1).max():.1%}"
    )


def design(name: str) -> str:
    warnings.simplefilter("ignore", jaxent.DataWarning)
    record = jaxent.read_record(DATA / "RSN6_ElCentro_180.AT2")
    target = (
        jaxent.read_spectrum(DATA / "asce7-spectrum.txt") if name == "asce7" else seismic.smoothed_spectrum(*record)
    )
    model, seconds = timed(partial(seismic.fit, *target, dt=0.01, duration=20.0, key=KEY))
    memory, periods = peak_megabytes(), np.geomspace(0.05, 4, 500)
    motions, drawing = timed(model.sample, OTHER, 1000)
    miss = np.abs(seismic.response_spectrum(motions, 0.01, periods).mean(0) / np.interp(periods, *target) - 1).max()
    drift = max(float(np.max(np.abs(s[:, -1]) / np.abs(s).max(1))) for s in integrate(motions, 0.01))
    text = (
        f"{name}: {seconds:.0f} s with compiling, {memory:,.0f} MB, "
        f"{model.report.fit.iterations} Newton steps. The mean of 1,000 "
        f"motions is within {miss:.1%} at 500 periods; final values at most {drift:.0e} "
        f"of their peaks; {drawing:.0f} ms a motion"
    )
    if name == "asce7":
        import reqpy_M

        logging.disable(logging.WARNING)
        match = reqpy_M.generate_single_component_compatible_record
        other = warm_and_compile(
            partial(match, record.acceleration[:2000], 100.0, *(part[1:] for part in target), T1PSA=0.05, T2PSA=4.0)
        )[1]
        text += f"\nREQPY: {other:.2f} s for one record of the same length, {1e3 * other / drawing:.0f}× slower"
    return text


def main(parts: list[str]) -> None:
    print(f"Device: {describe_device()}\n")
    if "paper" in parts:
        print(in_new_process("benchmarks.seismic", "paper"), flush=True)
    if not DATA.is_dir():
        print(NO_DATA)
        return
    if "spectra" in parts:
        spectra()
    for name in sorted({"asce7", "elcentro"} & set(parts)):
        print(in_new_process("benchmarks.seismic", "design", name), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["paper", "spectra", "asce7", "elcentro"])
