"""From any model to a back-off table of a given size that a given decoder uses well.

`conversion` asks the `teacher` for more n-grams than are wanted, `pruning` chooses among them and
refits the rest, and `decoders` holds each decoder's rules. See docs/arpa.md.
"""
