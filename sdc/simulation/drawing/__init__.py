"""Trajectories from random numbers or from given normal scores, a block of runs at a time."""
