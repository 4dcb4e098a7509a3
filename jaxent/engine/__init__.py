"""The Langevin engine: potentials, supports, noise, integrators, chains, tuning, estimators and diagnostics.

Its public names are those that `jaxent` exports. Inside, an ensemble is a (coordinates, chains) array: with the chains
last, every operation of any potential vectorises across them.
"""
