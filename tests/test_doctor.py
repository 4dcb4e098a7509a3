import os
import shutil
import subprocess
from pathlib import Path

import jaxlib
import pytest

from jaxent._base.devices import on_cpu
from jaxent.cli import doctor, main


def test_the_doctor_sees_an_unused_card(tmp_path, monkeypatch, capsys):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Some Card (UUID: GPU-1)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["doctor"]) == 0
    out = capsys.readouterr().out
    assert "self-check passed" in out and ("present (GPU 0: Some Card), but JAX runs on the CPU" in out) == on_cpu()


def test_the_self_check_can_fail(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "matmul", lambda a, b: 1.001 * a @ b)
    assert main(["doctor"]) == 1 and "FAILED" in capsys.readouterr().err


def test_a_miscompiled_sum_fails_the_check(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_sums_are_right", lambda: False)
    assert main(["doctor"]) == 1
    assert "jaxlib!=0.10.2" in capsys.readouterr().err


def test_a_cuda_plugin_for_another_jaxlib_is_named(tmp_path, monkeypatch):
    for name, version in (("jax_cuda12_plugin", "0.4.1"), ("jax_cuda12_pjrt", jaxlib.__version__)):
        folder = tmp_path / f"{name}-{version}.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    (fault,) = doctor._plugin_faults()
    assert "jax_cuda12_plugin 0.4.1" in fault and f"jax[cuda12]=={jaxlib.__version__}" in fault


@pytest.mark.parametrize("flags", ["", doctor.TRITON_FLAG])
def test_on_a_gpu_the_doctor_gives_the_flag_against_triton(flags, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "on_cpu", lambda: False)
    monkeypatch.setattr(doctor, "_sums_are_right", lambda: False)  # It ends the check early.
    monkeypatch.setenv("XLA_FLAGS", flags)
    main(["doctor"])
    assert (doctor.TRITON_FLAG in capsys.readouterr().out) == (not flags)


@pytest.mark.skipif(not shutil.which("make"), reason="make is absent")
@pytest.mark.parametrize(
    ("answer", "extras"),
    [("580.65.06, 9.0", ",cuda13"), ("550.54.15, 7.5", ",cuda"), ("580.65.06, 7.0", ",cuda"), ("No devices", "")],
)
def test_the_makefile_chooses_cuda_by_the_driver(answer, extras, tmp_path):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    settings = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = ["make", "--dry-run", "demo", f"VENV={tmp_path / 'venv'}"]
    recipe = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=settings, text=True)
    assert f"'.[plot{extras}]'" in recipe
