"""The release, in a module of its own so that any other may import it."""

__version__ = "0.3.0"
