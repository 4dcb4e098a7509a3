"""The peers' settings on each target.

They come from `search`, whose short runs can miss a small bias. Where a full run showed one, the setting was then made
more cautious: MCLMC on the Gaussian, and ChEES and the burn-in of HMC on the volatility.
"""

import json
from pathlib import Path
from typing import Any

from benchmarks.engine.targets import Target

SETTINGS_FILE = Path(__file__).with_name("settings.json")
SCORE = "score"  # The seconds to the accuracy that the search predicted. It ranks the peers, and is never reported.


def _entry(target: Target, peer: str) -> dict[str, Any]:
    return json.loads(SETTINGS_FILE.read_text())[f"{target.name}/{peer}"]


def load(target: Target, peer: str) -> dict[str, Any]:
    """The keywords for `ensemble.prepare`."""
    return {name: value for name, value in _entry(target, peer).items() if name != SCORE}


def ranked(target: Target, peers: list[str]) -> list[str]:
    """The peers in the order that the search predicts, fastest first."""
    return sorted(peers, key=lambda peer: _entry(target, peer)[SCORE])


def save(target: Target, peer: str, settings: dict[str, Any], score: float) -> None:
    """Replace one entry, and keep the others."""
    table = json.loads(SETTINGS_FILE.read_text())
    table[f"{target.name}/{peer}"] = {SCORE: float(f"{score:.3g}")} | settings
    rows = ",\n".join(f'  "{case}": {json.dumps(table[case])}' for case in sorted(table))
    SETTINGS_FILE.write_text(f"{{\n{rows}\n}}\n")
