"""The sparse plus low rank model (Hutchinson, 2013, chapter 4). See docs/models/slr.md.

Start at `equations`, which defines the model. `features` and `pairs` turn histories into rows of
its tables, and `model` holds the tables and scores text. `softmax` and `scorer` score on devices.

`fit` makes a `layout` of the tables, has `fast` run the `trainer`, and lets `calibration` weigh the
result against Kneser-Ney. A training step takes its tokens from `epochs` and its negatives from
`sampling`, and descends a loss in `likelihood`. `exact` and `tensor` hold the convex solvers.
"""
