"""The samplers that jaxent is compared with, one in each file. `ensemble` runs them, and all work in float32."""

from benchmarks.engine.peers import chees, hmc, laps, mclmc, meads, nuts
from benchmarks.engine.peers.interface import Peer

PEERS: dict[str, Peer] = {
    "hmc": hmc.hmc,
    "laps": laps.laps,
    "nuts": nuts.nuts,
    "chees": chees.chees,
    "meads": meads.meads,
    "mclmc": mclmc.mclmc,
}
LABELS = {"hmc": "HMC", "laps": "LAPS", "nuts": "NUTS", "chees": "ChEES", "meads": "MEADS", "mclmc": "MCLMC"}
