"""Measured rows as disturbances: variables → grid → blocks, joined by `Records`. `sdc.reading` reads the files."""
