"""The convex problem of Hutchinson (2013), equations 4.7 and 5.3, solved with a certificate.

`problem` states it and bounds the distance to its optimum. `proximal` and `factored` are the two
solvers, and `fit` turns their result into an ordinary model. See docs/models/exact.md.
"""
