"""A plant's equations, its steady state and its linearisation."""
