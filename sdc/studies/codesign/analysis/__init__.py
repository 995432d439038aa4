"""Explaining and checking a finished design."""
