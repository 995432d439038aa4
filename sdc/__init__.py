"""Design a process plant together with its controller, under uncertainty.

The names exported here are the public interface. They load on first use, so importing sdc loads no solver.
"""

from typing import TYPE_CHECKING

from sdc.lazy import lazy_exports

__version__ = "0.1.0"

if TYPE_CHECKING:
    from sdc.errors import InputError as InputError
    from sdc.errors import SolverError as SolverError
    from sdc.model.plant import Plant as Plant
    from sdc.search.decisions import Choice as Choice
    from sdc.search.decisions import Integer as Integer
    from sdc.search.decisions import Range as Range
    from sdc.search.genetic import Genetic as Genetic
    from sdc.studies.codesign.study import Codesign as Codesign
    from sdc.studies.limits import Limit as Limit
    from sdc.studies.result import Result as Result
    from sdc.studies.result import load as load
    from sdc.uncertainty.courses import Noise as Noise
    from sdc.uncertainty.courses import Signal as Signal
    from sdc.uncertainty.distributions import Correlated as Correlated

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    Choice="search.decisions",
    Codesign="studies.codesign.study",
    Correlated="uncertainty.distributions",
    Genetic="search.genetic",
    InputError="errors",
    Integer="search.decisions",
    Limit="studies.limits",
    Noise="uncertainty.courses",
    Plant="model.plant",
    Range="search.decisions",
    Result="studies.result",
    Signal="uncertainty.courses",
    SolverError="errors",
    load="studies.result",
)
