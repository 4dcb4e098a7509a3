"""Benchmarks of jaxent against other libraries."""
