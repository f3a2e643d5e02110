"""From strings to ids: decoding, tokenizers, the vocabulary and the corpus. NumPy only."""
