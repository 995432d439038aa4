"""A study's costs or profits, and the values that they are computed from."""

import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from sdc import checks
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.optimize.score import Score

Terms = Mapping[str, Callable[[Any], Any]]
STATISTICS = ("mean", "std", "highest", "lowest")


class UndefinedCostError(InputError):
    """A cost is no finite number for this design. A search counts that as a failure, unless it is so everywhere."""


class UnscoredError(Exception):
    """A candidate has no values to price, and gets this failed `score`. It may arise while a cost reads them."""

    def __init__(self, score: Score) -> None:
        super().__init__(score)
        self.score = score


class Values:
    """The argument of a cost: `v[name]` is a nominal value. Each kind of study adds its statistics."""

    def __init__(self, nominal: Mapping[str, Any]) -> None:
        self._nominal = nominal

    def __getitem__(self, name: str) -> Any:
        return self._nominal[checks.known(name, self._nominal, "variable")]


@dataclass(frozen=True)
class Pricing:
    """Named terms that are summed. `sign` × their sum is minimised: 1 for costs, -1 for profits."""

    terms: Terms
    sign: float

    @property
    def sense(self) -> str:
        return "cost" if self.sign > 0 else "profit"

    def raw(self, values: Any) -> dict[str, Any]:
        """Each term as its function returns it, which is symbolic where `values` are."""
        amounts = {}
        for name, term in self.terms.items():
            try:
                amounts[name] = term(values)
            except UnscoredError:
                raise
            except Exception as error:
                undefined = isinstance(error, ArithmeticError) or "math domain error" in str(error)
                message = f"The {self.sense} {name!r}{_place(term, error)} failed: {_cause(error, values)}"
                raise (UndefinedCostError if undefined else InputError)(message) from error
        return amounts

    def traced(self, model: Model, fixed: Mapping[str, Any], more: Sequence[str] = ()) -> ca.Function:
        """The terms as a function of one vector: the model's variables, then those in `more`.

        A term sees options and `fixed` decisions as plain values, so that it can look a price up.
        """
        names = [*model.index, *more]
        symbols = ca.SX.sym("variable", len(names))
        options = {variable.name: variable.options[0] for variable in model.variables if variable.options}
        amounts = self.raw(Values({**dict(zip(names, symbols.elements(), strict=True)), **options, **fixed}))
        for name, amount in amounts.items():
            if not _is_expression(amount, symbols):
                raise InputError(
                    f"The {self.sense} {name!r}{_place(self.terms[name])} returned {amount!r}. It is given symbols, "
                    "and must return one expression of them. Write casadi.exp, casadi.sqrt and so on in place of "
                    "math.exp and math.sqrt."
                )
        return ca.Function("terms", [symbols], [ca.densify(ca.vertcat(*map(ca.SX, amounts.values())))])

    def amounts(self, values: Any) -> dict[str, float]:
        """Each term as a finite number."""
        amounts = {}
        for name, amount in self.raw(values).items():
            try:
                amounts[name] = math.nan if isinstance(amount, complex) else float(amount)
            except (TypeError, ValueError):
                amounts[name] = math.nan
            if not math.isfinite(amounts[name]):
                raise UndefinedCostError(
                    f"The {self.sense} {name!r}{_place(self.terms[name])} returned {amount!r}. It must return one "
                    "finite number: take variables from its argument, as in v['name'], and check roots and logarithms."
                )
        return amounts


def pricing(costs: Any, profits: Any) -> Pricing:
    """Check that a study has either costs or profits, each a function."""
    if (costs is None) == (profits is None):
        raise InputError("Give either costs=, to be minimised, or profits=, to be maximised.")
    what = "costs=" if profits is None else "profits="
    terms = checks.mapping(costs if profits is None else profits, what)
    for name, term in terms.items():
        if not isinstance(name, str) or not callable(term):
            raise InputError(
                f"{what} maps names to functions, as in {{'capital': lambda v: ...}}, but has {name!r}: {term!r}."
            )
    return Pricing(terms, 1.0 if profits is None else -1.0)


def _is_expression(amount: Any, symbols: ca.SX) -> bool:
    """Whether an amount is one number that depends on `symbols` alone. The math module turns a symbol into NaN."""
    try:
        tape = ca.Function("term", [symbols], [ca.SX(amount)])
    except (NotImplementedError, TypeError, RuntimeError):
        return False
    constants = (k for k in range(tape.n_instructions()) if tape.instruction_id(k) == ca.OP_CONST)
    return tape.numel_out(0) == 1 and not any(math.isnan(tape.instruction_constant(k)) for k in constants)


def _cause(error: Exception, values: Any) -> str:
    """Why a term failed, with the cure for a common mistake."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, AttributeError) and error.obj is values:
        if error.name not in STATISTICS:
            return f"v has no {error.name!r}. Write v[{error.name!r}] if it is a variable."
        if offered := [f"v.{name}()" for name in STATISTICS if hasattr(values, name)]:
            return f"This kind of study has no v.{error.name}(), only v[name], {', '.join(offered)}."
        return (
            f"This kind of study has no v.{error.name}(). Price one outcome with v[name], and the study allows for "
            "the uncertainty itself."
        )
    if "truth value" in str(error).lower() and "casadi" in str(error).lower():
        return (
            "v[name] is a CasADi symbol here, which Python's if, min and max cannot judge. "
            "Write casadi.if_else, casadi.fmin or casadi.fmax."
        )
    return f"{type(error).__name__}: {error}"


def _place(term: Callable[..., Any], error: Exception | None = None) -> str:
    """Where in the user's file a term is, or failed."""
    code = getattr(term, "__code__", None)
    if code is None:
        return ""
    frames = traceback.extract_tb(error.__traceback__) if error else []
    lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
    return f" ({code.co_filename}, line {lines[-1] if lines else code.co_firstlineno})"
