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
    from sdc.search.annealing import Annealing as Annealing
    from sdc.search.decisions import Choice as Choice
    from sdc.search.decisions import Integer as Integer
    from sdc.search.decisions import Range as Range
    from sdc.search.genetic import Genetic as Genetic
    from sdc.studies.batch.study import BatchOperation as BatchOperation
    from sdc.studies.chance.methods import Sampling as Sampling
    from sdc.studies.chance.methods import Series as Series
    from sdc.studies.chance.methods import WorstCase as WorstCase
    from sdc.studies.chance.study import ChanceDesign as ChanceDesign
    from sdc.studies.codesign.study import Codesign as Codesign
    from sdc.studies.experiment.study import ExperimentDesign as ExperimentDesign
    from sdc.studies.experiment.trial import Experiment as Experiment
    from sdc.studies.limits import Limit as Limit
    from sdc.studies.result import Result as Result
    from sdc.studies.result import load as load
    from sdc.studies.risk.study import RiskDesign as RiskDesign
    from sdc.uncertainty.courses import Noise as Noise
    from sdc.uncertainty.courses import Signal as Signal
    from sdc.uncertainty.distributions import Correlated as Correlated
    from sdc.uncertainty.quantiles import from_quantiles as from_quantiles
    from sdc.uncertainty.records.resampling import Records as Records
else:  # hidden from type checkers, so that they catch a misspelt name
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        Annealing="search.annealing",
        BatchOperation="studies.batch.study",
        ChanceDesign="studies.chance.study",
        Choice="search.decisions",
        Codesign="studies.codesign.study",
        Correlated="uncertainty.distributions",
        Experiment="studies.experiment.trial",
        ExperimentDesign="studies.experiment.study",
        Genetic="search.genetic",
        InputError="errors",
        Integer="search.decisions",
        Limit="studies.limits",
        Noise="uncertainty.courses",
        Plant="model.plant",
        Range="search.decisions",
        Records="uncertainty.records.resampling",
        Result="studies.result",
        RiskDesign="studies.risk.study",
        Sampling="studies.chance.methods",
        Series="studies.chance.methods",
        Signal="uncertainty.courses",
        SolverError="errors",
        WorstCase="studies.chance.methods",
        from_quantiles="uncertainty.quantiles",
        load="studies.result",
    )
