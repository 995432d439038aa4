"""The questions that can be asked of a plant, and their result."""
