import os
import re
import subprocess
import sys

from statistics_ import assert_within

from jaxent.cli import cache, main


def test_the_demo_matches_quadrature(tmp_path, capsys, seed):
    assert main(["demo", "--seed", str(seed), "--plot", str(tmp_path / "demo.png")]) == 0
    out = capsys.readouterr().out
    for name, truth, digit in (("a", 15.728, 5e-4), ("b", -0.24316, 1e-5), (r"P\(.*\)", 0.98363, 1e-5)):
        mean, error = re.search(rf"^{name} +(\S+) +(\S+)", out, re.MULTILINE).groups()
        assert_within(float(mean), truth, float(error), slack=digit)
    assert "Converged" in out and "effective samples a second" in out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_second_run_is_quiet_and_the_cache_is_trimmed(tmp_path):
    folder = tmp_path / "jaxent"
    folder.mkdir()
    with (stale := folder / "stale-cache").open("wb") as file:
        file.truncate(cache.MOST_BYTES)
    os.utime(stale, (0, 0))
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_COMP", "TF_CPP"))}
    settings["XDG_CACHE_HOME"] = str(tmp_path)
    for _ in range(2):
        run = subprocess.run([sys.executable, "-m", "jaxent", "demo"], cwd=tmp_path, env=settings, capture_output=True)
        assert run.returncode == 0 and b"cpu_aot_loader" not in run.stderr
        assert list(folder.glob("*window*-cache")) and not stale.exists()


def test_the_programs_that_were_read_last_stay(tmp_path):
    for age, name in enumerate(["b-cache", "notes.txt", "a-cache", "c-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 0))
    cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes.txt"]
