"""Linear model predictive control."""
