"""The sampling engine. Its public names are those that `jaxent` exports.

A call passes through the folders once, in this order:

- `targets` turns the user's potential and supports into a density on a vector of free coordinates.
- `kernels` holds the Markov transitions. `loop` runs them over an ensemble of chains.
- `adaptation` tunes a kernel's step size, damping and mass matrix during the warm-up.
- `run` keeps draws, and `estimators` keeps running means.
- `diagnostics` judges the result.

An ensemble is a (coordinates, chains) array. With the chains last, every operation vectorises across them.
"""
