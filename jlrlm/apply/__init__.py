"""Uses of a model, written once against the protocol."""
