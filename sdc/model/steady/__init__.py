"""Steady states: the square system, its root finders, and following a root as the knowns change."""
