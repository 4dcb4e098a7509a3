"""What serves only a CPU. `benchmarks.engine.ablation` measures what each piece earns.

- `blocks` joins and judges the draws on the host.
- `layout` evaluates a potential with the chains last in every operation.
- `noise` writes the cipher of `jax.random` so that it vectorises.
- `tiles` shares an ensemble out between the cores.
"""
