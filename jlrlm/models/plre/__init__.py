"""Power low rank ensembles (Parikh, Saluja, Dyer and Xing, 2014). See docs/models/plre.md.

`model` cuts each count into parts, and `factoring` turns the middle parts into low-rank `factors`.
`model` adds them up in NumPy, and `likelihood` in JAX. `fit` runs these, and lets `calibration`
move the cuts on held-out text.
"""
