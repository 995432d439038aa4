"""Modelica models as plants: parsing, classes, instances, flat equations, sorting, assembly.

This front end is frozen. It takes a subset of the language, which the manual lists, and leaves the rest to a
Modelica tool and an FMU. Every step works from a list of what is understood, and refuses all else by name and place.

pymoca's grammar parses. Its own tree and flattening are not used: in 0.12 they drop conditions, prefixes, constraining
types and named arguments without a word. No text of a model is ever run, or used to look up a Python attribute.
"""
