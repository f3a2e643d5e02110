"""Words as the leaves of a tree, with a classifier at each node. See docs/models/tree.md.

`fit` grows the tree and trains all of its classifiers at once, as one problem of `models.tree`.
`model` scores with the result.
"""
