"""Readers of the n-best lists and lattices that recognisers write."""
