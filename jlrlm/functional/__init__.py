"""The models as pure JAX functions, to differentiate, change and train."""
