"""From a CTC recogniser's posteriors to text, with a language model. See docs/guides/decoding.md.

`frames` keeps the labels worth trying, and `search` extends a beam of prefixes by them. Each
`fusion` scores those prefixes with one model. The search leaves a `lattice`, which gives the
n-best lists and each word's `confidence`. The `weights` are fitted on such lists, by `dev_tuning`
to references or by `self_tuning` without any. `decoding.decoder` puts these together.
"""
