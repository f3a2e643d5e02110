"""The model protocol, n-gram counts, the back-off table and perplexity. NumPy only."""
