"""Chance-constrained design of a plant at its steady state."""
