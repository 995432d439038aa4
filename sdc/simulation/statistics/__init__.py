"""Statistics of a run: how users state them, and how the engines sum them."""
