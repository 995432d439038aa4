"""Measured files as disturbances: tables → layout → reading → grid → blocks, joined by `Records`."""
