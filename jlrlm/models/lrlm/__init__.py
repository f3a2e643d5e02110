"""The low rank language model (Hutchinson, Ostendorf and Fazel, 2011). See docs/lrlm.md.

`model` scores with a factored tensor of n-gram probabilities. `fit` has `restarts` run EM from
several starts at once, and may add sparse `corrections`.
"""
