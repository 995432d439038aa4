"""Probabilities too small to count, of any function of standard normal scores."""
