"""Measured files as times and numbers: sources → layout → rows.

`sources` opens a file or a DataFrame as tables of cells, `layout` finds the header, the time and the wanted columns
in them, and `rows` reads those. Nothing here knows of plants or of resampling.

No value is left out on a guess. Where a file could mean something else, it is read with a warning or refused, and
either names the argument that settles it.
"""
