"""The model families. Each has its settings, its parameters, its likelihood and `fit`."""
