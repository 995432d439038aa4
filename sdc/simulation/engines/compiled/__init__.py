"""The compiled engine's kernels, which are generated from a plant's CasADi expressions."""
