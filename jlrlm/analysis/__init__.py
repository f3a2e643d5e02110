"""What a model has learned, and how far its figures can be trusted."""
