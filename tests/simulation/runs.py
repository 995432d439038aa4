"""A study's closed loop, simulated directly."""

import sdc
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine, DoMpcEngine


def closed_loop(plant, statistics=None, **settings):
    """The loop and its one candidate."""
    defaults = {"controller": None, "decisions": {}, "costs": {}, "statistics": statistics or {}}
    study = sdc.Codesign(plant, **defaults | settings)
    return study._problem.loop, study._problem.candidate(study._space.complete({}))


def refined(name, refinement):
    """The engine of that name. The compiled one takes so many times its usual substeps."""
    return CompiledEngine(Precision(refinement)) if name == "compiled" else DoMpcEngine()


def simulated(plant, runs=1, engine="compiled", refinement=1, traced=0, watched=None, **settings):
    loop, candidate = closed_loop(plant, **settings)
    block = loop.block(0, "test", range(runs))
    return refined(engine, refinement).simulate(loop, candidate, block, traced, watched=watched)
