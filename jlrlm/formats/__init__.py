"""Files: corpora, tables and the model file. NumPy only."""
