"""Nonlinear and economic model predictive control."""
