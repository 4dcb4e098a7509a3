import re

from statistics_ import assert_within

from jaxent.cli import main


def test_the_demo_matches_quadrature(tmp_path, capsys, seed):
    assert main(["demo", "--seed", str(seed), "--plot", str(tmp_path / "demo.png")]) == 0
    out = capsys.readouterr().out
    for name, truth, digit in (("a", 15.728, 5e-4), ("b", -0.24316, 1e-5), (r"P\(.*\)", 0.98363, 1e-5)):
        mean, error = re.search(rf"^{name} +(\S+) +(\S+)", out, re.MULTILINE).groups()
        assert_within(float(mean), truth, float(error), slack=digit)
    assert "Converged" in out and "effective samples a second" in out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
