"""Named random streams, so that what is drawn depends on the seed and its purpose alone."""

import hashlib

import numpy as np


def stream(seed: int, *labels: str | int) -> np.random.Generator:
    """A generator that is independent of those with other labels, and the same in every process."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    return np.random.default_rng([seed, *np.frombuffer(digest, "<u4").tolist()])
