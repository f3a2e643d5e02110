"""The log-linear model on suffix tries, after Nelakanti et al. (2013). See docs/models/tree.md.

`tries` lays out the features, and `likelihood` sweeps over them. `training` minimises it under a
penalty, by proximal steps or by iterative `scaling`. `fit` turns weights into a back-off table.
"""
