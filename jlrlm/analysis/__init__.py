"""What a model has learned: keywords, the report, multiwords, vectors, clusters and plots."""
