"""The Python interface. `jlrlm` itself lists the public names."""
