"""Figures, HTML and terminal summaries, drawn from a stored result alone."""
