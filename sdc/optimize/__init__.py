"""Decisions, and the global and local optimisers that search them.

A search scores designs through `trials`. For local work, `local` has SLSQP, Nelder–Mead and the compass search, `nlp`
runs IPOPT on a CasADi expression, and `multistart` gives starts and the combinations of discrete decisions.
"""
