"""Operating a batch under uncertainty: the recipe, its back-offs, and what measuring on-line is worth."""
