"""The steady state of any design, on the branch that the plant's guesses pick."""

from collections.abc import Mapping

import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.model.steady.continuation import follow
from sdc.model.steady.system import SteadyStateSystem
from sdc.optimize.decisions import Range, Value
from sdc.optimize.space import Space
from sdc.studies.steady.problem import ANCHOR_TRIALS, Anchor, nearest_root
from sdc.uncertainty.samplers import unit_points


class Branches:
    """Follows each design's steady state from an anchor, so that it depends on no design solved before.

    The anchor is the steady state nearest the guesses, among some designs spread over the ranges. Each
    combination of discrete decisions has its own, since nothing continuous leads from one to another.
    """

    def __init__(self, model: Model, decisions: Space) -> None:
        self.space = decisions
        self.balance = SteadyStateSystem(model, decisions.decisions)
        self._discrete = [name for name, d in decisions.decisions.items() if not isinstance(d, Range)]
        self._anchors: dict[tuple[Value, ...], Anchor | None] = {}

    def __call__(self, design: Mapping[str, Value]) -> Array:
        """All of the plant's variables."""
        known = self.balance.known(design)
        key = tuple(design[name] for name in self._discrete)
        if key not in self._anchors:
            self._anchors[key] = self._anchor(dict(zip(self._discrete, key, strict=True)))
        anchor = self._anchors[key]
        root = self.balance.solve(known) if anchor is None else follow(self.balance, anchor.root, anchor.known, known)
        return self.balance.variables(root, known)

    def _anchor(self, discrete: Mapping[str, Value]) -> Anchor | None:
        continuous = len(discrete) < len(self.space.decisions)
        points = unit_points(
            "sobol", ANCHOR_TRIALS if continuous else 1, self.space.dimension, np.random.default_rng(0)
        )
        points[0] = 0.5
        knowns = [self.balance.known({**self.space.design(point), **discrete}) for point in points]
        return nearest_root(self.balance, knowns, patience=2)
