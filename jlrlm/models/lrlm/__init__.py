"""The low rank language model (Hutchinson, Ostendorf and Fazel, 2011). See docs/models/lrlm.md.

`likelihood` scores with a factored tensor of n-gram probabilities, and `model` does so in NumPy.
`fit` runs `tensor_em` from several starts at once, and may add sparse corrections.
"""
