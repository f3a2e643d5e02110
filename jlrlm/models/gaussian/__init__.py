"""Gaussian mixture language models (Tsiakas, 2012). See docs/models/gaussian.md.

`mapping` makes each history a point. `em` fits `gaussians` to the points, for each word or as one
pool, and `fit` runs both. `model` predicts words from points in NumPy, and `likelihood` in JAX.
"""
