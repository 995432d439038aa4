"""The questions that can be asked of a plant, and their result.

Every run goes through `base.execute`, which claims the folder, opens the checkpoint and the workers, and hands them to
the study as a `Session`. The study returns an `Outcome`, which becomes the stored `Result`. Reports, comparisons and
exports never see the study.

Each kind has a folder, and imports no other kind. Beside modules that are named for its methods, it has these:

    study.py          the public dataclass, which checks its arguments
    problem.py        what is to be solved, in the kind's own variables
    solve.py          the steps from that problem to a verified design
    monte_carlo.py    samples of the true model
    result.py         the `Outcome`, with its details and tables

The kinds share these tools, and the optimisers of `sdc.optimize`:

    Session.map                    a map over the workers, with progress and resuming
    verification                   testing probabilities on fresh runs, and moving the targets
    steady                         a steady state as a function of decisions and parameters, and its best design
    arguments, sdc.checks          checking arguments
    sdc.uncertainty.estimates      a mean with its standard error, and a smoothed quantile
    sdc.model.symbolic.buffered    a CasADi function with its Jacobian
"""
