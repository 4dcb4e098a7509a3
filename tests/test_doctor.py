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
