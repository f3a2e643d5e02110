"""Solvers and their parts. They know arrays, not language. See docs/optim.md.

`prox` and `apg` are public. Neither is imported here, so that this package loads without JAX.
"""
