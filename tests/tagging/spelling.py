"""A made-up language, whose sounds follow from its letters."""

import numpy as np


def pronounced(words, seed):
    """`c` is soft before `e`, and a last `e` is silent."""
    rng, pairs = np.random.default_rng(seed), []
    for _ in range(words):
        letters = rng.choice(list("acest"), rng.integers(2, 7)).tolist()
        rests = ("".join(letters[at:]) for at in range(len(letters)))
        sounds = [
            "S" if rest[:2] == "ce" else "-" if rest == "e" else rest[0].upper().replace("C", "K")
            for rest in rests
        ]
        pairs.append((letters, sounds))
    return pairs
