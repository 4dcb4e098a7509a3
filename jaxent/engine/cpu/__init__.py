"""What serves only a CPU. Each piece makes it at least 1.5 times as fast, which `benchmarks.engine.ablation` shows.

- `layout` evaluates a potential with the chains last in every operation.
- `noise` writes the cipher of `jax.random` so that it vectorises.
- `tiles` shares an ensemble out between the cores.
"""
