"""Design a process plant together with its controller, under uncertainty.

The names exported here are the public interface. They load on first use, so importing sdc loads no solver.
"""

from typing import TYPE_CHECKING

from sdc import namesakes as _namesakes
from sdc.lazy import lazy_exports
from sdc.version import __version__ as __version__

_namesakes.watch()

if TYPE_CHECKING:
    from sdc.errors import InputError as InputError
    from sdc.errors import SolverError as SolverError
    from sdc.model.plant import Plant as Plant
    from sdc.optimize.annealing import Annealing as Annealing
    from sdc.optimize.decisions import Choice as Choice
    from sdc.optimize.decisions import Integer as Integer
    from sdc.optimize.decisions import Range as Range
    from sdc.optimize.genetic import Genetic as Genetic
    from sdc.simulation.sensors import Sensor as Sensor
    from sdc.simulation.statistics.definitions import IAE as IAE
    from sdc.simulation.statistics.definitions import Mean as Mean
    from sdc.simulation.statistics.definitions import Std as Std
    from sdc.simulation.statistics.definitions import TimeOutside as TimeOutside
    from sdc.simulation.statistics.definitions import Travel as Travel
    from sdc.studies.batch.study import BatchOperation as BatchOperation
    from sdc.studies.chance.methods import Sampling as Sampling
    from sdc.studies.chance.methods import Series as Series
    from sdc.studies.chance.methods import WorstCase as WorstCase
    from sdc.studies.chance.study import ChanceDesign as ChanceDesign
    from sdc.studies.codesign.operating_case import Case as Case
    from sdc.studies.codesign.study import Codesign as Codesign
    from sdc.studies.comparing import compare as compare
    from sdc.studies.experiment.measurements import Experiment as Experiment
    from sdc.studies.experiment.study import ExperimentDesign as ExperimentDesign
    from sdc.studies.limits import Limit as Limit
    from sdc.studies.result import Result as Result
    from sdc.studies.result import load as load
    from sdc.studies.risk.study import RiskDesign as RiskDesign
    from sdc.studies.sweeping import load_sweep as load_sweep
    from sdc.studies.sweeping import sweep as sweep
    from sdc.uncertainty.distributions import Correlated as Correlated
    from sdc.uncertainty.events import Events as Events
    from sdc.uncertainty.quantiles import from_quantiles as from_quantiles
    from sdc.uncertainty.records.resampling import Records as Records
    from sdc.uncertainty.signals import Noise as Noise
    from sdc.uncertainty.signals import Signal as Signal
else:  # hidden from type checkers, so that they catch a misspelt name
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        Annealing="optimize.annealing",
        BatchOperation="studies.batch.study",
        Case="studies.codesign.operating_case",
        ChanceDesign="studies.chance.study",
        Choice="optimize.decisions",
        Codesign="studies.codesign.study",
        Correlated="uncertainty.distributions",
        Events="uncertainty.events",
        Experiment="studies.experiment.measurements",
        ExperimentDesign="studies.experiment.study",
        Genetic="optimize.genetic",
        IAE="simulation.statistics.definitions",
        InputError="errors",
        Integer="optimize.decisions",
        Limit="studies.limits",
        Mean="simulation.statistics.definitions",
        Noise="uncertainty.signals",
        Plant="model.plant",
        Range="optimize.decisions",
        Records="uncertainty.records.resampling",
        Result="studies.result",
        RiskDesign="studies.risk.study",
        Sampling="studies.chance.methods",
        Sensor="simulation.sensors",
        Series="studies.chance.methods",
        Signal="uncertainty.signals",
        SolverError="errors",
        Std="simulation.statistics.definitions",
        TimeOutside="simulation.statistics.definitions",
        Travel="simulation.statistics.definitions",
        WorstCase="studies.chance.methods",
        compare="studies.comparing",
        from_quantiles="uncertainty.quantiles",
        load="studies.result",
        load_sweep="studies.sweeping",
        sweep="studies.sweeping",
    )
