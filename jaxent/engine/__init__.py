"""The sampling engine. Its public names are those that `jaxent` exports.

A call passes through it once, in this order:

- `targets` turns the user's potential and supports into a density on a vector of free coordinates.
- `kernels` holds the Markov transitions. `window` is the one program that runs them, and `driver` launches it.
- `adaptation` finds a start, and tunes a kernel's step size, damping and mass matrix between windows.
- `draws` keeps draws, and `estimators` keeps running means.
- `diagnostics` judges the result.

An ensemble is a (coordinates, chains) array. With the chains last, every operation vectorises across them.
"""
