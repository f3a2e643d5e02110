"""Power low rank ensembles (Parikh, Saluja, Dyer and Xing, 2014). See docs/models/plre.md.

A `split` cuts each count into parts, `factoring` turns the middle parts into low-rank `factors`,
and `likelihood` adds them up, as `model` does in NumPy. `fit` runs these, and lets `calibration`
move the cuts on held-out text.
"""
