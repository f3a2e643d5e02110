"""The class-based n-gram model (Brown et al., 1992), a baseline of Parikh et al. (2014).

`fit` clusters the words and estimates Kneser-Ney on their classes, and `model` scores with both.
"""
