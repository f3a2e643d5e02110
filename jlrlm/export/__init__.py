"""From any model to a back-off table of a given size that a given decoder uses well.

`arpa_file` is the whole job. `conversion` asks the model for more n-grams than are wanted, and
`pruning` chooses among them and refits the rest. `fitting` runs the two under the rules in
`decoders`. `spelling` and `lexicon` write words as a decoder reads them, and `foreign` reads them
back. See docs/guides/arpa.md.
"""
