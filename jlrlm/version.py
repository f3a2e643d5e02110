"""The release number, read by the build and stored in model files."""

__version__ = "0.1.0"
