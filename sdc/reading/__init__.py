"""Measured files as times and numbers: packing → tables → layout → rows.

`packing` opens compressed files, `tables` gives rows of cells, `layout` finds the header, the time and the wanted
columns, and `rows` reads them. Nothing here knows of plants or of resampling.
"""
