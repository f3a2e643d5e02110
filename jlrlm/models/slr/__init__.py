"""The sparse plus low rank model (Hutchinson, 2013, chapter 4). See docs/models/slr.md.

`features` and `pairs` turn histories into rows of tables. `likelihood` is the model in JAX, which
`softmax` and `scorer` use for scoring; `model` holds the tables and scores small jobs in NumPy.

`fit` makes a `layout` of the tables, has `fast` run the `trainer`, and lets `calibration` weigh the
result against Kneser-Ney. A training step takes its tokens from `epochs`, draws `negatives`, and
finds their sparse weights in `support`.
"""
