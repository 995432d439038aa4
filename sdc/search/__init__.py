"""Decision spaces, searches, workers and checkpoints."""
