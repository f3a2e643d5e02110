"""Gaussian mixture language models (Tsiakas, 2012). See docs/models/gaussian.md.

`mapping` makes each history a point. `mixtures` fits Gaussians to the points, for each word or as
one pool, whose Gaussians then learn their `emissions`. `predictors` holds the two ways from a
point to a word, `model` joins one to the map, and `fit` runs it all. `likelihood` is the model in
JAX.
"""
