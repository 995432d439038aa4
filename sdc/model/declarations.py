"""What a Plant has been told so far: checking each declaration, keeping it, and freezing all into a Model."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sdc import checks, sizes
from sdc.errors import InputError
from sdc.model import sizing, vectors
from sdc.model.equations import ROLES, DeadTimes, Model, Role, Sizing, Variable
from sdc.model.symbolic import foreign, rewriting
from sdc.model.vectors import stack

_VARYING_TIME = (
    "can change during a run. A dead time is a number or a formula of parameters. "
    "Model a varying one as a chain of lags."
)
_VARYING_LIMIT = (
    "is no parameter. A bound or a rate is a number or a formula of parameters, which may be uncertain and vary in "
    "time. Write any other dependence in the equations, with the input as a fraction from 0 to 1."
)
_VARYING_PLAY = "is no parameter. Give a number or a formula of parameters, or write the friction in the equations."


class Delay(NamedTuple):
    """`symbol` stands for what `source` was `time` ago."""

    symbol: ca.SX
    source: ca.SX
    time: ca.SX


class Declarations:
    """The private half of `Plant`. Everything is kept as scalars, and `_vectors` remembers which form a vector."""

    def __init__(self, name: str, time_unit: str) -> None:
        self.name, self.time_unit = name, time_unit
        self._variables: dict[str, Variable] = {}
        self._vectors: dict[str, list[str]] = {}
        self._symbols: dict[str, ca.SX] = {}
        self._expressions: dict[str, ca.SX] = {}
        self._rates: dict[str, ca.SX] = {}
        self._residuals: list[ca.SX] = []
        self._delays: list[Delay] = []
        self._sized: dict[str, Sizing] = {}
        self._remarks: dict[str, str] = {}
        self._owners: dict[int, str | None] = {}  # each symbol's variable, or None for a delayed signal

    def __getitem__(self, name: str) -> ca.SX:
        """A variable's symbol or an output's expression, as its declaration returned it."""
        if not isinstance(name, str) or name not in self:
            if isinstance(name, str) and name in self._remarks:
                raise InputError(f"{name!r} {self._remarks[name]}")
            checks.known(name, self._vectors | self._expressions, "variable", f"the plant {self.name!r}")
        if name in self._vectors:
            return vectors.Vector(stack([self[entry] for entry in self._vectors[name]]))
        return ca.SX(self._expressions[name])

    def __contains__(self, name: object) -> bool:
        return name in self._expressions or name in self._vectors

    def __copy__(self) -> Any:
        """A plant to add to separately, which takes the same symbols."""
        twin = object.__new__(type(self))
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        """CasADi pickles functions but no loose expressions, so all of those travel as the results of one."""
        named = {part: getattr(self, part) for part in ("_symbols", "_expressions", "_rates")}
        parts = [*(list(part.values()) for part in named.values()), self._residuals]
        parts += [[delay[i] for delay in self._delays] for i in range(3)]
        symbols = stack([*self._symbols.values(), *(delay.symbol for delay in self._delays)])
        packed = ca.Function("plant", [symbols], [stack(part) for part in parts])
        return vars(self) | {part: list(each) for part, each in named.items()} | {"_residuals": packed, "_delays": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_remarks": {}} | state)
        packed = state["_residuals"]
        symbols = stack([ca.SX.sym(symbol.name()) for symbol in packed.sx_in(0).elements()])
        *named, self._residuals, delayed, sources, times = (part.elements() for part in packed.call([symbols]))
        for part, values in zip(("_symbols", "_expressions", "_rates"), named, strict=True):
            setattr(self, part, dict(zip(state[part], values, strict=True)))
        self._delays = list(map(Delay, delayed, sources, times))
        self._owners = {symbol.element_hash(): name for name, symbol in self._symbols.items()}
        self._owners |= {symbol.element_hash(): None for symbol in delayed}

    def _new_names(self, name: str, size: int | None) -> list[str]:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A variable's name must be text, not {name!r}. Give the name first.")
        names = vectors.names(name, size)
        sizes.VARIABLES.check(len(self._variables) + len(names), f"With {name!r}, the number of the plant's variables")
        for each in (each for each in (name, *names) if each in self):
            role = self._variables[each if each in self._variables else self._vectors[each][0]].role
            raise InputError(f"The name {each!r} is used twice: plant.{role}() has it already. Rename one.")
        return names

    def _declare(
        self,
        name: str,
        role: Role,
        size: int | None,
        value: Any,
        unit: Any,
        bounds: Any = (None, None),
        max_rate: Any = None,
        delay: Any = 0.0,
        options: tuple[str, ...] = (),
        play: tuple[Any, Any] = (0.0, 0.0),
    ) -> ca.SX:
        names = self._new_names(name, size)
        if role in (solved := ("state", "algebraic")):
            count = len(names) + sum(variable.role in solved for variable in self._variables.values())
            sizes.UNKNOWNS.check(count, f"With {name!r}, the number of the plant's states and algebraic variables")
        given = {"The value": value, "unit=": unit, "max_rate=": max_rate, "delay=": delay}
        values, units, rates, delays = (vectors.broadcast(v, size, f"{what} of {name!r}") for what, v in given.items())
        times = [self._time(time, f"delay= of {entry!r}") for entry, time in zip(names, delays, strict=True)]
        ranges = vectors.broadcast_bounds(bounds, size, f"bounds= of {name!r}")
        widths = [vectors.broadcast(v, size, f"{part}= of {name!r}") for part, v in zip(sizing.PLAY, play, strict=True)]
        plays = []
        sized = {}
        for i, entry in enumerate(names if role == "input" else ()):
            ranges[i], rates[i], formulas = self._without_formulas(entry, ranges[i], rates[i])
            numbers, play_formulas = self._play(entry, [each[i] for each in widths])
            plays.append(numbers)
            if formulas or play_formulas:
                sized[entry] = self._sizing(entry, ranges[i], rates[i], numbers, formulas | play_formulas)
                declared = self._declared_bounds(entry, sized[entry])
                values[i] = _guess(*declared) if values[i] is None else values[i]
        variables = [
            _variable(role, options, *each) for each in zip(names, values, units, ranges, rates, times, strict=True)
        ]
        for i, numbers in enumerate(plays):
            variables[i] = replace(variables[i], backlash=numbers["backlash"], stiction=numbers["stiction"])
        self._sized |= sized
        for variable, time in zip(variables, times, strict=True):
            symbol = self._symbols[variable.name] = ca.SX.sym(variable.name)
            self._variables[variable.name], self._owners[symbol.element_hash()] = variable, variable.name
            self._expressions[variable.name] = symbol if time.is_constant() else self._delay(symbol, time)
        if size is not None:
            self._vectors[name] = names
        return self[name]

    def _without_formulas(self, name: str, bounds: Any, max_rate: Any) -> tuple[Any, Any, dict[str, ca.SX]]:
        """An input's bounds and rate with None in place of each formula, and those formulas."""
        if not isinstance(bounds, tuple | list | np.ndarray) or getattr(bounds, "ndim", 1) != 1 or len(bounds) != 2:
            checks.interval(bounds, f"bounds= of {name!r}")
        given = {"max_rate": max_rate, "lower": bounds[0], "upper": bounds[1]}
        formulas = {}
        for part, value in given.items():
            if isinstance(value, ca.SX | ca.MX):
                what = f"max_rate= of {name!r}" if part == "max_rate" else f"The {part} bound of {name!r}"
                formula = self._of_parameters(value, what, _VARYING_LIMIT)
                given[part] = None if ca.symvar(formula) else float(ca.evalf(formula))
                if given[part] is None:
                    formulas[part] = formula
        return (given["lower"], given["upper"]), given["max_rate"], formulas

    def _play(self, name: str, given: list[Any]) -> tuple[dict[str, float], dict[str, ca.SX]]:
        """An input's backlash and stiction with zero in place of each formula, and those formulas."""
        numbers = dict.fromkeys(sizing.PLAY, 0.0)
        formulas = {}
        for part, value in zip(sizing.PLAY, given, strict=True):
            what = f"{part}= of {name!r}"
            if isinstance(value, ca.SX | ca.MX):
                formula = self._of_parameters(value, what, _VARYING_PLAY)
                nominal = self._nominal(formula)
            else:
                formula = None
                nominal = checks.number(0.0 if value is None else value, what)
            if not 0 <= nominal < math.inf:
                raise InputError(f"{what} must be zero or more, not {nominal:g}. It is a width in the input's unit.")
            if formula is not None and ca.symvar(formula):
                formulas[part] = formula
            else:
                numbers[part] = float(nominal)
        return numbers, formulas

    def _nominal(self, formula: ca.SX) -> float:
        """A formula of parameters, at their own values."""
        symbols = ca.symvar(formula)
        values = [self._variables[symbol.name()].value for symbol in symbols]
        return float(ca.Function("nominal", [stack(symbols)], [formula])(values))

    def _sizing(
        self, name: str, bounds: Any, max_rate: Any, play: dict[str, float], formulas: dict[str, ca.SX]
    ) -> Sizing:
        """The formulas, with the numbers that are given for the rest."""
        low, high = checks.interval(bounds, f"bounds= of {name!r}")
        parts = {"max_rate": _rate(name, max_rate), "lower": low, "upper": high} | play | formulas
        parameters = self._names_in(stack(list(parts.values())))
        symbols = stack([self._symbols[each] for each in parameters])

        def function(*which: str) -> ca.Function:
            return ca.Function("limits", [symbols], [ca.densify(stack([parts[part] for part in which]))])

        reads = {part: self._names_in(formula) for part, formula in formulas.items()}
        varied = function(*sizing.PLAY) if set(sizing.PLAY) & set(formulas) else None
        return Sizing(parameters, function("max_rate", "lower", "upper"), reads, varied)

    def _declared_bounds(self, name: str, sized: Sizing) -> tuple[float, float]:
        """The bounds at the parameters' own values, at which they and the rate must be possible."""
        values = np.array([self._variables[parameter].value for parameter in sized.parameters])
        limits = sized.function(values).full().ravel()
        if message := sizing.fault(name, limits, sized.parameters, values):
            raise InputError(message)
        return float(limits[1]), float(limits[2])

    def _names_in(self, formula: ca.SX) -> tuple[str, ...]:
        return tuple(sorted(symbol.name() for symbol in ca.symvar(formula)))

    def _of_parameters(self, formula: Any, what: str, cure: str) -> ca.SX:
        """Check for one expression that holds nothing but parameters."""
        formula = self._checked(formula, what)
        if not formula.is_scalar():
            raise InputError(f"{what} has {formula.numel()} entries. Give one.")
        for symbol in ca.symvar(formula):
            variable = self._variables.get(self._owners[symbol.element_hash()] or "")
            if variable is None or variable.role != "parameter":
                raise InputError(f"{what} depends on {symbol.name()!r}, which {cure}")
        return formula

    def _add_output(self, name: str, expression: Any, unit: Any, size: int | None, bounds: Any = (None, None)) -> ca.SX:
        """An output's `bounds` restrict the steady state, as those of an algebraic variable do."""
        self._new_names(name, size)
        entries = self._checked(expression, f"The output {name!r}").elements()
        return self._add_checked_output(name, entries, unit, size, bounds)

    def _add_checked_output(self, name: str, entries: list[ca.SX], unit: Any, size: int | None, bounds: Any) -> ca.SX:
        what = f"The output {name!r}"
        if size is None and len(entries) > 1:
            size = len(entries)
        names = self._new_names(name, size)
        entries = vectors.broadcast(entries if len(entries) != 1 else entries[0], len(names), what)
        units, ends = (
            vectors.broadcast(unit, size, f"unit= of {name!r}"),
            checks.interval(bounds, f"bounds= of {name!r}"),
        )
        for entry, value, label in zip(names, entries, units, strict=True):
            self._expressions[entry] = value
            self._variables[entry] = Variable(entry, "output", unit=str(label), bounds=ends)
        if size is not None:
            self._vectors[name] = names
        return self[name]

    def _states(self, symbols: Any) -> list[str]:
        """The names of the states that these symbols stand for."""
        listed = symbols if isinstance(symbols, list | tuple) else [symbols]
        entries = [entry for each in listed for entry in (each.elements() if isinstance(each, ca.SX) else [each])]
        names = []
        for entry in entries or [symbols]:
            is_symbol = isinstance(entry, ca.SX) and entry.is_scalar() and entry.is_symbolic()
            name = self._owners.get(entry.element_hash()) if is_symbol else None
            if name is None or self._variables[name].role != "state":
                raise InputError(
                    f"ode() takes a state of the plant {self.name!r} first, and {str(entry)!r} is none. "
                    "Pass the symbol that this plant's state() returned."
                )
            names.append(name)
        return names

    def _time(self, time: Any, what: str) -> ca.SX:
        """Check a dead time: a number, or a formula of parameters whose nominal value is one."""
        if not isinstance(time, ca.SX):
            if time == math.inf:
                raise InputError(f"{what} is unbounded. Give a finite number, or leave that path out.")
            nominal, time = checks.number(time, what), ca.SX(float(time))
        else:
            time = self._of_parameters(time, what, _VARYING_TIME)
            nominal = self._nominal(time)
        if not 0 <= nominal < math.inf:
            named = "" if time.is_constant() else f", {time},"
            raise InputError(f"{what}{named} must be zero or more and finite, not {nominal:g}.")
        return time

    def _delay(self, source: ca.SX, time: Any, what: str = "") -> ca.SX:
        """The symbol of a delayed scalar. The same source and time give the same one."""
        shown = _shown(source)
        time = self._time(time, what or f"The dead time of {shown}")
        if time.is_zero() or source.is_constant():
            return source
        for delay in self._delays:
            if ca.is_equal(delay.source, source, 3) and ca.is_equal(delay.time, time, 3):
                return delay.symbol
        symbol = ca.SX.sym(f"delayed({shown}, {_shown(time)})")
        self._delays.append(Delay(symbol, source, time))
        self._owners[symbol.element_hash()] = None
        return symbol

    @staticmethod
    def _returned(entries: list[ca.SX]) -> ca.SX:
        return vectors.Vector(stack(entries)) if len(entries) > 1 else ca.SX(entries[0])

    def _checked(self, expression: Any, what: str) -> ca.SX:
        """An expression of this plant's symbols, as a column."""
        expression = vectors.column(expression, what)
        if expression.is_empty():
            raise InputError(f"{what} is empty. Give a number or an expression.")
        symbols = ca.symvar(expression)
        for symbol in symbols:
            if symbol.element_hash() not in self._owners:
                raise InputError(
                    f"{what} uses {symbol.name()!r}, a symbol from another plant or made by hand. "
                    f"Declare it on the plant {self.name!r}."
                )
        tape = ca.Function("tape", symbols, [expression])
        operations = [tape.instruction_id(k) for k in range(tape.n_instructions())]
        if any(math.isnan(tape.instruction_constant(k)) for k, code in enumerate(operations) if code == ca.OP_CONST):
            raise InputError(
                f"{what} contains NaN. The math module and float() turn a symbol into NaN: "
                "write casadi.exp, casadi.sqrt and so on in place of math.exp and math.sqrt."
            )
        if ca.OP_CALL in operations and not all(map(foreign.as_call, tape.find_functions())):
            return rewriting.inlined(tape, symbols)[0]
        return expression

    def _model(self, as_written: bool) -> Model:
        variables = tuple(sorted(self._variables.values(), key=lambda variable: ROLES.index(variable.role)))
        states = [v.name for v in variables if v.role == "state"]
        if missing := [name for name in states if name not in self._rates]:
            raise InputError(f"The state {missing[0]!r} has no equation. Add plant.ode({missing[0]}, its derivative).")
        unknowns = [v.name for v in variables if v.role == "algebraic"]
        if len(unknowns) != len(self._residuals):
            raise InputError(
                f"The plant {self.name!r} has {'more' if len(self._residuals) > len(unknowns) else 'fewer'} equations "
                f"than unknowns: {len(self._residuals)} from equation() for {len(unknowns)} from algebraic() "
                f"({', '.join(unknowns[:20]) or 'none'}). Give each algebraic variable one equation."
            )

        def function(arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
            written = ca.Function("plant", arguments, results)
            return written if as_written else rewriting.guarded(written)

        argument = stack([self._symbols[v.name] for v in variables if v.role != "output"])
        outputs = stack([self._expressions[v.name] for v in variables if v.role == "output"])
        results = [stack([self._rates[name] for name in states]), stack(self._residuals), outputs]
        sized = dict(self._sized)
        remarks = dict(self._remarks)
        if not (delays := self._delays_in(ca.vertcat(*results))):
            return Model(self.name, self.time_unit, variables, function([argument], results), None, sized, remarks)
        delayed, sources, times = (stack(part) for part in zip(*delays, strict=True))
        dead_times = DeadTimes(
            tuple(delay.symbol.name() for delay in delays),
            function([argument, delayed], [*results, sources]),
            ca.Function("times", [argument], [times]),
        )
        results = rewriting.resolved(delayed.elements(), sources.elements(), results)
        return Model(self.name, self.time_unit, variables, function([argument], results), dead_times, sized, remarks)

    def _delays_in(self, expression: ca.SX) -> list[Delay]:
        """The dead times that an expression holds, directly or within others, in the order of their declaration."""
        used = {symbol.element_hash() for symbol in ca.symvar(expression)} if self._delays else set()
        for delay in reversed(self._delays):
            if delay.symbol.element_hash() in used:
                used |= {symbol.element_hash() for symbol in ca.symvar(delay.source)}
        return [delay for delay in self._delays if delay.symbol.element_hash() in used]


def _variable(
    role: Role, options: tuple[str, ...], name: str, value: Any, unit: Any, bounds: Any, max_rate: Any, delay: ca.SX
) -> Variable:
    low, high = checks.interval(bounds, f"bounds= of {name!r}")
    if value is None and role == "input":
        value = _guess(low, high)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        raise InputError(f"The value of {name!r} must be a finite number, not a list. For a vector, add size=.")
    value = min(max(checks.number(value, f"The value of {name!r}"), low), high)
    fixed = float(delay) if delay.is_constant() else 0.0
    return Variable(name, role, value, str(unit), (low, high), _rate(name, max_rate), fixed, options)


def _guess(low: float, high: float) -> float:
    """For an input that is given none."""
    return (low + high) / 2 if math.isfinite(high - low) else min(max(1.0, low), high)


def _rate(name: str, max_rate: Any) -> float:
    return math.inf if max_rate in (None, math.inf) else checks.positive(max_rate, f"max_rate= of {name!r}")


def _shown(expression: ca.SX) -> str:
    """A short text for an expression, for messages."""
    if expression.is_constant():
        return f"{float(expression):g}"
    if expression.is_symbolic():
        return str(expression.name())
    names = [symbol.name() for symbol in ca.symvar(expression)]
    return f"f({', '.join(names[:3])}{', ...' if len(names) > 3 else ''})"
