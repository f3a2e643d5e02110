"""Choosing again among a recogniser's hypotheses, with a language model. See docs/rescoring.md."""
