"""Words as the leaves of a tree, with a classifier at each node. See docs/models/tree.md.

`growing` makes a `hierarchy`. `fit` trains all of its classifiers at once, as one problem of
`models.tree`, and `model` scores with the result.
"""
