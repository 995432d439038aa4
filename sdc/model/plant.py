"""A plant: its equations, the ways to import them, and what can be asked of them without a study."""

from collections.abc import Mapping, Sequence
from typing import Any

from sdc.errors import InputError
from sdc.model import vectors
from sdc.model.builder import Bounds, PlantBuilder
from sdc.model.equations import Model
from sdc.model.linear import Linear, Linearizer
from sdc.model.steady.system import SteadyStateSystem, rates_at


class Plant(PlantBuilder):
    """A process model: named variables, and equations between them written with CasADi.

    Each declaration returns a symbol to write equations with. `plant[name]` gives it again. Units are labels;
    nothing is converted.

    name: what results call the plant.
    time_unit: the unit of every rate, delay and duration, such as "h". `Records` converts its times to it.

    >>> import casadi as ca
    >>> plant = Plant("tank", time_unit="h")
    >>> level = plant.state("level", guess=1.0, unit="m")
    >>> valve = plant.input("valve", bounds=(0, 1))
    >>> plant.ode(level, plant.disturbance("feed", 2.0) - 4 * valve * ca.sqrt(level))
    >>> round(plant.steady_state(valve=0.25)["level"], 6)
    4.0
    """

    def __init__(self, name: str, time_unit: str = "") -> None:
        super().__init__(str(name), str(time_unit))

    def __repr__(self) -> str:
        return f"Plant({self.name!r})"

    def steady_state(self, /, **values: Any) -> dict[str, float]:
        """Return every variable at steady state, by name.

        values: parameters, disturbances, choices and inputs, in the plant's units. Naming a state or output fixes
            its steady value, and one input must then be left unnamed, to be solved for. A vector takes a list.

        >>> plant = Plant("tank")
        >>> level = plant.state("level")
        >>> plant.ode(level, plant.input("feed") - level / 4)
        >>> plant.steady_state(level=2.0)
        {'level': 2.0, 'feed': 0.5}
        """
        model, values = freeze(self), self._by_entry(values)
        return dict(zip(model.index, SteadyStateSystem(model, values).at(values).tolist(), strict=True))

    def linearize(self, /, **values: Any) -> Linear:
        """Return the exact linearisation at a steady state: A, B, Bd, C, D and Dd. Rows of C are the outputs.

        values: the operating point, as for `steady_state`.

        >>> import casadi as ca
        >>> plant = Plant("tank")
        >>> level = plant.state("level")
        >>> plant.ode(level, plant.input("feed") - level**0.5)
        >>> plant.linearize(level=4.0).A
        array([[-0.25]])
        """
        model, values = freeze(self), self._by_entry(values)
        return Linearizer(model)(SteadyStateSystem(model, values).at(values)).rows(model.span["output"])

    def rates(self, /, **values: Any) -> dict[str, float]:
        """Return the states' derivatives by name, at any point. A delayed signal is taken at its present value.

        values: any variables but outputs, with a list for a whole vector. The others keep their nominal values and
            guesses. The algebraic variables are solved for, from any values given, unless all of them are given.

        >>> plant = Plant("tank")
        >>> level = plant.state("level")
        >>> plant.ode(level, plant.input("feed") - level / 4)
        >>> plant.rates(level=2.0, feed=1.0)
        {'level': 0.5}
        """
        return rates_at(freeze(self), self._by_entry(values))

    @staticmethod
    def from_do_mpc(
        model: Any,
        values: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Bounds] | None = None,
        disturbances: Sequence[str] = (),
        time_unit: str = "",
    ) -> "Plant":
        """Import a continuous do-mpc model, in SX or MX. Its auxiliary expressions and measurements become outputs.

        model: a `do_mpc.model.Model` on which `setup()` has been called.
        values: the nominal value of each parameter and disturbance, and guesses for the other variables.
        bounds: (low, high) for inputs, states and algebraic variables.
        disturbances: the inputs and parameters that are disturbances. Time-varying parameters always are.
        time_unit: the unit of the model's time.

        >>> import do_mpc
        >>> model = do_mpc.model.Model("continuous")
        >>> x, u, k = (model.set_variable(kind, name) for kind, name in (("_x", "x"), ("_u", "u"), ("_p", "k")))
        >>> model.set_rhs("x", u - k * x)
        >>> model.setup()
        >>> Plant.from_do_mpc(model, values={"k": 0.5}).steady_state(u=1)["x"]
        2.0
        """
        from sdc.model.importing.from_do_mpc import fill

        plant = Plant("do-mpc model", time_unit)
        fill(plant, model, values, bounds, disturbances)
        return plant

    @staticmethod
    def from_modelica(path: Any, model: str, disturbances: Sequence[str] = (), time_unit: str = "s") -> "Plant":
        """Import a Modelica model with its components and connectors. It needs pymoca, the extra "modelica".

        path: a .mo file, a package's folder, or a list of those.
        model: the class to import, such as "Network.TwoTanks". Its variables keep their dotted names.
        disturbances: the inputs and parameters that are disturbances.
        time_unit: the unit of the model's time. It is a label, and nothing is converted.

        >>> from importlib.resources import files
        >>> Plant.from_modelica(files("plants") / "tank_network.mo", "Network.TwoTanks", ["feed"])["upper.level"]
        SX(upper.level)
        """
        try:
            from sdc.model.importing.modelica.assembly import fill
        except ImportError as error:
            raise InputError(
                f"from_modelica() needs pymoca ({error}). "
                'Install it with: pip install "pymoca>=0.12,<0.13" (the extra "modelica").'
            ) from None

        plant = Plant(str(model).rpartition(".")[2], time_unit)
        fill(plant, path, model, disturbances)
        return plant

    @staticmethod
    def from_fmu(
        path: Any,
        disturbances: Sequence[str] = (),
        time_unit: str = "s",
        *,
        inputs: Mapping[str, Mapping[str, Any]] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> "Plant":
        """Import an FMU for Model Exchange, in FMI 2 or 3. It needs FMPy, the extra "fmi".

        An FMU is a program. This call runs its code with your rights, and so does every worker of a study, so import
        only an FMU that you trust.

        path: the .fmu file. It is read once, and travels with the plant.
        disturbances: the inputs and parameters that are disturbances.
        time_unit: the unit of the model's time. It is a label, and nothing is converted.
        inputs: for any input, what the FMU does not say: `bounds`, `max_rate`, `delay`, `guess`, `backlash` and
            `stiction`, as numbers for `Plant.input`.
        outputs: the local variables to import beside the FMU's outputs. By default all are, with their dotted names.

        >>> plant = Plant.from_fmu("Tank.fmu", ["feed"], inputs={"valve": {"max_rate": 0.1}})  # doctest: +SKIP
        """
        try:
            from sdc.model.importing.fmu.assembly import build
        except ImportError as error:
            raise InputError(
                f'from_fmu() needs FMPy ({error}). Install it with: pip install fmpy (the extra "fmi").'
            ) from None

        return build(lambda name: Plant(name, time_unit), path, disturbances, inputs, outputs)

    def _by_entry(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return vectors.by_entry(values, self._vectors)


def freeze(plant: Plant, as_written: bool = False) -> Model:
    """Check that a plant is complete, and return its equations as they stand.

    Unless `as_written`, roots and powers of clamped values get finite derivatives.
    """
    if not isinstance(plant, Plant):
        raise InputError(f"A study takes an sdc.Plant first, not {plant!r}.")
    return plant._model(as_written)
