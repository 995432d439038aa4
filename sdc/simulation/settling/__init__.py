"""The start of runs under `initial="settled"`."""
