"""The nonlinear MPC as a Numba kernel. It imports nothing of the folder above, whose code its cache does not follow."""
