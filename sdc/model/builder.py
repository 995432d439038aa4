"""The interface through which a plant's equations are written, by users and by the importers."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sdc import checks
from sdc.errors import InputError
from sdc.model import tables, vectors
from sdc.model.declarations import Declarations
from sdc.model.lti import realise

Bounds = tuple[Any, Any]


class PlantBuilder(Declarations):
    """The methods of a `Plant` that declare variables and equations."""

    def parameter(self, name: str, value: Any, unit: str = "", *, size: int | None = None) -> ca.SX:
        """Declare a constant, which a study may decide or make uncertain.

        name: how studies and results refer to it.
        value: its nominal value, in `unit`.
        unit: a label for tables and figures.
        size: makes it a vector, with entries name[0], name[1] and so on. Its other arguments may then be lists.

        >>> from sdc import Plant
        >>> area = Plant("tank").parameter("area", 5.0, unit="m²")
        """
        return self._declare(name, "parameter", size, value, unit)

    def disturbance(self, name: str, value: Any, unit: str = "", *, size: int | None = None) -> ca.SX:
        """Declare an outside influence. A controller may measure it for feed-forward.

        name: how studies and results refer to it.
        value: its nominal value, in `unit`.
        unit: a label for tables and figures.
        size: makes it a vector, with entries name[0], name[1] and so on. Its other arguments may then be lists.

        >>> from sdc import Plant
        >>> feed = Plant("tank").disturbance("feed", 2.0, unit="m³/h")
        """
        return self._declare(name, "disturbance", size, value, unit)

    def state(
        self, name: str, guess: Any = 1.0, unit: str = "", *, bounds: Bounds = (None, None), size: int | None = None
    ) -> ca.SX:
        """Declare a state, whose derivative `ode` then gives.

        name: how studies and results refer to it.
        guess: a value near the steady state, in `unit`. It picks among several steady states.
        unit: a label for tables and figures.
        bounds: (low, high), with None for an open side. A steady state outside them is never accepted; a run may
            leave them.
        size: makes it a vector, with entries name[0], name[1] and so on. Its other arguments may then be lists.

        >>> from sdc import Plant
        >>> level = Plant("tank").state("level", guess=1.0, unit="m", bounds=(0, None))
        """
        return self._declare(name, "state", size, guess, unit, bounds)

    def algebraic(
        self, name: str, guess: Any = 1.0, unit: str = "", *, bounds: Bounds = (None, None), size: int | None = None
    ) -> ca.SX:
        """Declare an unknown that `equation` determines at every instant.

        name: how studies and results refer to it.
        guess: a value near the solution, in `unit`. It picks among several.
        unit: a label for tables and figures.
        bounds: (low, high), with None for an open side. A steady state outside them is never accepted.
        size: makes it a vector, with entries name[0], name[1] and so on. Its other arguments may then be lists.

        >>> from sdc import Plant
        >>> pressure = Plant("drum").algebraic("pressure", guess=2.0, unit="bar", bounds=(0, None))
        """
        return self._declare(name, "algebraic", size, guess, unit, bounds)

    def input(
        self,
        name: str,
        *,
        bounds: Bounds = (None, None),
        max_rate: Any = None,
        delay: Any = 0.0,
        guess: Any = None,
        unit: str = "",
        size: int | None = None,
        backlash: Any = 0.0,
        stiction: Any = 0.0,
    ) -> ca.SX:
        """Declare an actuator.

        name: how studies, controllers and results refer to it.
        bounds: (low, high) in `unit`, with None for an open side. No controller moves it beyond them. Each is
            a number or a formula of parameters, which a co-design may decide or make uncertain.
        max_rate: the fastest that a controller moves it, in `unit` per time unit: a number or such a formula.
        delay: how long after a move the plant feels it, in the plant's time unit: a number or a parameter.
        guess: where the solver starts if the input is solved for; by default between the bounds.
        unit: a label for tables and figures.
        size: makes it a vector, with entries name[0], name[1] and so on. Its other arguments may then be lists.
        backlash: the position follows the command, but stays put within half of this on either side of it.
        stiction: the position stays put until the command is further off than this, and then jumps to it. Both are
            in `unit`, as numbers or formulas of parameters. They act in a co-design's runs, and in no linear model.

        >>> from sdc import Plant
        >>> valve = Plant("line").input("valve", bounds=(0, 100), backlash=1.0, unit="%")
        >>> pump = Plant("drum", time_unit="min").input("pump", bounds=(0, 5), max_rate=2, delay=0.5, unit="L/min")
        >>> plant = Plant("sump", time_unit="min")
        >>> capacity = plant.parameter("capacity", 5.0, unit="L/min")
        >>> pump = plant.input("pump", bounds=(0, capacity), max_rate=0.1 * capacity, unit="L/min")
        """
        return self._declare(name, "input", size, guess, unit, bounds, max_rate, delay, play=(backlash, stiction))

    def choice(self, name: str, options: Sequence[str]) -> Callable[[Mapping[str, Any]], ca.SX]:
        """Declare named alternatives, such as two kinds of reactor.

        Returns a function that takes {option: expression} and gives the chosen option's expression.

        name: how studies and results refer to the choice.
        options: the names of the alternatives. The first is the default.

        >>> from sdc import Plant
        >>> plant = Plant("heater")
        >>> price = plant.output("price", plant.choice("fuel", ["gas", "oil"])({"gas": 3.0, "oil": 4.5}))
        >>> plant.steady_state(fuel="oil")["price"]
        4.5
        """
        options = checks.sequence(options, f"The options of {name!r}")
        if len(set(options)) != len(options) or not options or not all(isinstance(o, str) for o in options):
            raise InputError(f"The options of {name!r} must be distinct names, not {list(options)!r}.")
        position = self._declare(name, "parameter", None, 0.0, "", options=options)

        def pick(cases: Mapping[str, Any]) -> ca.SX:
            for option in checks.mapping(cases, f"The cases of {name!r}"):
                checks.known(option, options, "option", repr(name))
            if missing := [option for option in options if option not in cases]:
                raise InputError(f"{name!r} needs an expression for each option. Add one for {missing[0]!r}.")
            return sum(ca.if_else(position == i, cases[option], 0) for i, option in enumerate(options))

        return pick

    def output(self, name: str, expression: Any, unit: str = "", *, size: int | None = None) -> ca.SX:
        """Name an expression, so that it can be controlled, limited or priced. Returns the expression.

        name: how studies, controllers and results refer to it.
        expression: a number, or a formula in this plant's symbols, in `unit`. A vector gives the outputs name[0],
            name[1] and so on.
        unit: a label for tables and figures.
        size: the number of entries, which is by default the expression's.

        >>> from sdc import Plant
        >>> plant = Plant("tank")
        >>> outflow = plant.output("outflow", 2 * ca.sqrt(plant.state("level")), unit="m³/h")
        """
        return self._add_output(name, expression, unit, size)

    def ode(self, state: ca.SX, rate: Any) -> None:
        """Give a state its derivative with respect to time.

        state: the symbol that `Plant.state` returned, or a vector of such symbols.
        rate: its derivative, in the state's unit per time unit, with one entry for each state.

        >>> from sdc import Plant
        >>> plant = Plant("pot", time_unit="min")
        >>> temperature = plant.state("temperature", guess=80.0, unit="°C")
        >>> plant.ode(temperature, (20 - temperature) / 15)
        """
        names = self._states(state)
        rates = self._checked(rate, f"The equation of {names[0]!r}").elements()
        if len(rates) != len(names):
            raise InputError(
                f"The equation of {names[0]!r} has {len(rates)} entries for {len(names)} "
                f"state{'s' if len(names) > 1 else ''}. Give one derivative for each."
            )
        for i, name in enumerate(names):
            if name in self._rates or name in names[:i]:
                raise InputError(f"The state {name!r} has two equations. Keep one ode() for it.")
        self._rates |= zip(names, rates, strict=True)

    def equation(self, residual: Any) -> None:
        """Add an algebraic equation. A plant needs one for each algebraic variable.

        residual: the expression that must be zero, in any unit: `left - right`, not `left == right`. A vector
            is one equation for each entry.

        >>> from sdc import Plant
        >>> plant = Plant("pipe")
        >>> plant.equation(plant.algebraic("flow") ** 2 - plant.parameter("head", 9.0))
        >>> round(plant.steady_state()["flow"], 6)
        3.0
        """
        what = f"Algebraic equation {len(self._residuals) + 1}"
        residuals = self._checked(residual, what).elements()
        if any(each.is_op(ca.OP_EQ) for each in residuals):
            raise InputError(f"{what} is a comparison. Write equation(left - right) in place of left == right.")
        self._residuals += residuals

    def delayed(self, expression: Any, time: Any) -> ca.SX:
        """Return what an expression was a dead time ago. Before a run starts, it is taken to have been constant.

        expression: any formula in this plant's symbols, or a vector of them.
        time: the dead time, in the plant's time unit: a number, a parameter or a formula of parameters. A vector
            takes one for all entries, or one for each.

        >>> from sdc import Plant
        >>> plant = Plant("belt", time_unit="min")
        >>> heap, feed = plant.state("heap"), plant.disturbance("feed", 2.0)
        >>> plant.ode(heap, plant.delayed(feed, plant.parameter("transit", 1.5)) - heap / 4)
        >>> plant.steady_state()["heap"]
        8.0
        """
        sources = self._checked(expression, "What delayed() delays").elements()
        times = vectors.broadcast(time, len(sources), "The time of delayed()")
        return self._returned([self._delay(*pair) for pair in zip(sources, times, strict=True)])

    def table(self, x: Any, points: Sequence[float], values: Sequence[Any]) -> ca.SX:
        """Return a lookup table's value at `x`: linear between its points, and flat beyond its ends.

        x: a formula in this plant's symbols, or a vector of them.
        points: increasing numbers, in the unit of `x`.
        values: the value at each point, as numbers or parameters.

        >>> from sdc import Plant
        >>> plant = Plant("pump")
        >>> head = plant.output("head", plant.table(plant.input("flow"), [0, 10, 20], [50, 45, 25]))
        >>> plant.steady_state(flow=15)["head"]
        35.0
        """
        values = values.tolist() if hasattr(values, "tolist") else values
        heights = self._checked(values, "A table's list of values").elements()
        if any(height.is_constant() and not math.isfinite(float(height)) for height in heights):
            raise InputError("A table has a value that is not finite. Leave that point out.")
        points = tables.checked_points(points, len(heights))
        places = self._checked(x, "A table's argument").elements()
        return self._returned([tables.piecewise_linear(place, points, heights) for place in places])

    def lti(self, name: str, system: Any, inputs: Any, delays: Any = None) -> ca.SX:
        """Add a linear time-invariant system, and return its outputs. `output` gives them names.

        name: what its states are called: name.x[0], name.x[1] and so on.
        system: a continuous transfer function or state-space model, of python-control or SciPy.
        inputs: a formula for each of its inputs. They act as they are, so subtract any operating point.
        delays: the dead time of each path as `delays[output][input]`, each a number or a parameter.

        >>> from scipy import signal
        >>> from sdc import Plant
        >>> plant = Plant("heater", time_unit="min")
        >>> rise = plant.lti("lag", signal.lti([2], [5, 1]), [plant.input("power")], delays=[[1.5]])
        >>> temperature = plant.output("temperature", 20 + rise)
        >>> round(plant.steady_state(power=3)["temperature"], 9)
        26.0
        """
        self._new_names(name if not isinstance(name, str) else f"{name}.x", None)
        given = self._checked(inputs, f"The list of inputs of {name!r}").elements()
        (A, B, C, D), feeds, output_delays = realise(name, system, len(given), delays)
        what = f"A dead time of {name!r}"
        fed = vectors.stack([self._delay(given[j], time, what) for j, time in feeds])
        x = self.state(f"{name}.x", 0.0, size=len(A)) if len(A) else ca.SX(0, 1)
        both = ca.vertcat(x, fed)
        rates, outputs = (ca.sparsify(ca.DM(np.hstack(parts))) @ both for parts in ((A, B), (C, D)))
        if len(A):
            self.ode(x, rates)
        pairs = zip(ca.densify(outputs).elements(), output_delays, strict=True)
        return vectors.Vector(vectors.stack([self._delay(output, time, what) for output, time in pairs]))
