"""Trials over many seeds and against peers."""
