"""A cache over any model: the document so far makes its own words, and related ones, likelier.

    p(w | h, document) = p_base(w | h) * exp(boost(w)) / Z

The boost is linear in its weights, and zero for all but a bounded number of words. So Z is exact,
and fitting the weights is a convex problem. NumPy only.
"""
