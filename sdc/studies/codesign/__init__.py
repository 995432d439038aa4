"""Designing a plant together with its controller.

One candidate goes this way:

1. A search picks a point of the unit cube, and `Trials` makes it a design and sends it to a worker.
2. There each operating case has a `scoring.Scorer`, and `branches` follows the steady state to this design.
3. `ClosedLoop.build` linearises the plant, the controller's `design` gives its law, and the linear loop is tested.
4. The engine simulates the runs, which are the same for every candidate, and keeps their extremes and statistics.
5. `values` fits the index to those and gives the costs their `v`. `problem` returns the cost and each limit's margin.

The winner is explored, enlarged and verified by `steps`, and `analysis` explains the final design. The parts are cut
so that each can be replaced or tested alone:

    plan                                every size, as a pure function of the budget, the probabilities and the work
    steps, refinement                   the policy, which knows a plant only by `sampler` and is tested on a fake one
    screener, sampler                   a design's samples over the cases that bind, and searches on their surrogate
    acceptance                          the tests on fresh runs
    surrogate, monte_carlo, imputation  the critical runs, the samples, and a sample after a short move
    rarity, rare_design, rare_sample    the limits that are too rare to count, and their replicates
    rare_runs                           one limit at one design as the function that subset simulation takes
    case, problem                       what simulates a design, and what judges its runs
    structure, alternative              what each control structure takes of the arguments, and its whole problem
    race, contender, standing           which alternatives go on, the stages of one, and their paired differences
"""
