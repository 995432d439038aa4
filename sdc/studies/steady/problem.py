"""A plant's steady state z as a function of its decisions d and its uncertain parameters θ: F(z, d, θ) = 0.

    known    (knowns,)      all that is given to F
    sample   (uncertain,)   the parameters, then any errors in setting the decisions
    root     (unknowns,)    z

F may have several roots. The *anchor* is the one nearest the plant's guesses, among designs all over the ranges.
Others are reached from it by continuation, so they lie on its branch.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array, by_name
from sdc.model.equations import Model
from sdc.model.steady.ensemble import Ensemble
from sdc.model.steady.system import SteadyStateSystem
from sdc.model.symbolic import rewriting
from sdc.optimize.decisions import Range
from sdc.optimize.multistart import from_each, spanning_points
from sdc.optimize.space import Design, Space
from sdc.studies.limits import Requirement
from sdc.studies.steady.monte_carlo import transformed
from sdc.uncertainty.distributions import Joint

#: The designs among which an anchor is sought.
ANCHOR_TRIALS = 16
#: With more unknowns than this, solving many designs from the guesses would take too long.
SMALL = 30


class Anchor(NamedTuple):
    known: Array
    root: Array


def nearest_root(balance: SteadyStateSystem, knowns: Iterable[Array], patience: int | None = None) -> Anchor | None:
    """Solve from the guesses at each of `knowns`, and take the root whose states end nearest their guesses."""
    found, _ = from_each(lambda known: Anchor(known, balance.solve(known, patience=patience)), knowns)
    weights = np.array([name in balance.model.names("state", "algebraic") for name in balance.unknowns]) / balance.floor
    return min(found, key=lambda each: np.abs(weights * (each.root - balance.guess)).sum(), default=None)


def input_bounds(model: Model, given: Collection[str]) -> list[Requirement]:
    """The bounds of the inputs that are solved for, as limits at nominal values."""
    return [
        Requirement(name, side, end, None)
        for name in model.names("input")
        for side, end in zip(("lower", "upper"), model.variable(name).bounds, strict=True)
        if name not in given and math.isfinite(end)
    ]


def _holding(model: Model, varied: Collection[str]) -> Model:
    """The model, with no derivatives of an FMU by the parameters and disturbances that the study leaves alone."""
    if not model.programs:
        return model
    given = [model.index[name] for name in model.names("disturbance", "parameter") if name in varied]
    return replace(model, function=rewriting.holding(model.function, [*range(model.span["input"].stop), *given]))


class SteadyProblem:
    """`groups` are the parameters and, if there are any, the errors that are added to decisions of the same names.

    `centre` is the nominal sample: the means, or the median of a quantity that has none.
    """

    def __init__(self, model: Model, space: Space, limits: Sequence[Requirement], groups: Sequence[Joint]) -> None:
        self.model, self.space, self.limits = model, space, limits
        self.groups, self.parameters = groups, groups[0]
        self.ranges = {name: decision for name, decision in space.free.items() if isinstance(decision, Range)}
        in_plant = [name for name in self.parameters.names if name in model.index]
        drawn = [name for group in groups for name in group.names]
        self.balance = SteadyStateSystem(_holding(model, [*space.free, *drawn]), [*space.decisions, *in_plant])
        #: Where the continuous decisions lie among the knowns.
        self.decided = [self.balance.knowns.index(name) for name in self.ranges]
        #: A sample's knowns are known × `_kept` + sample @ `_felt`, so a parameter replaces and an error adds.
        self._kept = np.array([name not in in_plant for name in self.balance.knowns], float)
        self._felt = np.equal.outer(np.array(drawn, str), np.array(self.balance.knowns, str)).astype(float)
        means, stds = np.concatenate([each.mean for each in groups]), np.concatenate([each.stds for each in groups])
        low, median, high = (np.array([m.ppf(p) for g in groups for m in g.marginals]) for p in (0.25, 0.5, 0.75))
        self.centre = np.where(np.isfinite(means), means, median)
        self.stds = np.where(np.isfinite(stds), stds, (high - low) / 1.349)  # as for a normal with these quartiles

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.balance)

    @cached_property
    def own_design(self) -> Design:
        """The design nearest the plant's own values and guesses."""
        own = [self.model.variable(name) for name in self.space.free]
        values = {v.name: v.options[0] if v.options else v.value for v in own if v.role != "output"}
        return self.space.design(self.space.point(values))

    def perturbed(self, knowns: Array, samples: Array) -> Array:
        """The knowns of designs under samples. Either may have a leading axis."""
        return knowns * self._kept + samples @ self._felt

    def known(self, design: Design) -> Array:
        """The knowns of a design at the centre."""
        return self.perturbed(self.balance.known(design), self.centre)

    def stretch(self, point: Array) -> Array:
        """The derivative of each continuous decision by its position in the unit cube."""
        return np.array([span.derivative(at) for span, at in zip(self.ranges.values(), point.tolist(), strict=True)])

    def not_finite(self, anchor: Anchor) -> list[str]:
        """The variables that are no finite number at a root."""
        values = self.balance.function(anchor.root, anchor.known)[1].full().ravel()
        return [name for name, value in zip(self.balance.model.index, values, strict=True) if not np.isfinite(value)]

    @cached_property
    def anchor(self) -> Anchor | None:
        """Sought by quick solves inside the ranges, since at an end such as no flow any state may be steady.

        Failing that, it is the first root with finite variables that a thorough solve finds anywhere.
        """
        spanning = by_name(spanning_points(ANCHOR_TRIALS, self.space.dimension), self.space.free)
        points = np.vstack([self.space.point(self.own_design).clip(0.01, 0.99), spanning])
        knowns = np.array([self.known(self.space.design(point)) for point in points])
        inner = knowns[((points > 0) & (points < 1)).all(axis=1)]
        anchor = nearest_root(self.balance, inner if len(self.balance.unknowns) <= SMALL else inner[:2], patience=2)
        for known in knowns:
            if anchor is None or self.not_finite(anchor):
                anchor = nearest_root(self.balance, [known]) or anchor
        return anchor

    @cached_property
    def scales(self) -> Array:
        """A typical distance of each variable from its limit, over the ranges and the distributions' central halves.

        Unlike the limit's own size, it is there for a limit of zero and does not move with the datum. It is the lower
        quartile, since a variable that spans decades matters where it is near its limit.
        """
        scales = np.array([abs(limit.limit) or 1.0 for limit in self.limits])
        if not self.limits or self.anchor is None:
            return scales
        size = self.space.dimension
        points, shares = np.hsplit(spanning_points(32, size + len(self.centre)), [size])
        designs = np.array([self.balance.known(self.space.design(point)) for point in by_name(points, self.space.free)])
        knowns = self.perturbed(designs, transformed(self.groups, 0.25 + shares / 2))
        values = self.ensemble.unchecked(self.ensemble.roots(knowns, *self.anchor), knowns)
        for row, limit in enumerate(self.limits):
            distances = np.abs(values[:, self.ensemble.names.index(limit.variable)] - limit.limit)
            distances = distances[np.isfinite(distances) & (distances > 1e-9 * abs(limit.limit))]
            if len(distances):
                scales[row] = np.quantile(distances, 0.25)
        return scales
