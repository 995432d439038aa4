"""Distributions, samplers, records, indices and confidence bounds."""
