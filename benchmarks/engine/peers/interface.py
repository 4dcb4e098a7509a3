"""What a peer provides: from a log density and its options, a function that adapts and one that takes a step."""

from collections.abc import Callable
from typing import Any

import jax

LogDensity = Callable[[jax.Array], jax.Array]
Tuned = tuple[Any, Any, Any]  # the tuners' states, which have a `position`; the shared parameters; the gradients used
Adapt = Callable[[jax.Array, jax.Array], Tuned]  # from a key and starting positions
Step = Callable[[jax.Array, Any, Any, jax.Array], tuple[Any, Any]]  # key, state, parameters, index -> state, gradients
Peer = Callable[..., tuple[Adapt, Step]]
