"""The measurements behind the docs. `python -m experiments` lists them."""
