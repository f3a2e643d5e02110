"""The sparse plus low rank model (Hutchinson, 2013, chapter 4). See docs/slr.md.

`features` and `pairs` turn histories into rows of tables, and `model` scores with them. `fit`
makes a `layout` of the tables, has `fast` run the `trainer` on `batches`, and lets `calibration`
weigh the result against Kneser-Ney.
"""
