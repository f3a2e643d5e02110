"""Solvers and their parts. They know arrays, not language. See docs/research/optim.md.

`penalties`, `prox`, `tree_prox`, `apg` and `cmle` are public. None is imported here, so that this
package loads without JAX.
"""
