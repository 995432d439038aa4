"""The limits of size. Beyond one a study would not end, or not fit in memory, so it is refused before it starts.

Release 0.1.0 had no limits, and what it ran must still run. So each lies beyond what the simplest study of that size
could finish there in an hour and 32 GB, as extrapolated from smaller ones. They catch a slip of several digits, and
promise no speed. Never lower one.

docs/reference/limits.md lists the same figures, and a test keeps the two alike.
"""

from typing import NamedTuple

from sdc.errors import InputError


class Size(NamedTuple):
    """The `most` of something that sdc takes, and the `cure` for more."""

    most: int
    cure: str

    def check(self, count: float, what: str, cure: str = "") -> None:
        """`what` names the arguments, and is followed by the count."""
        if count > self.most:
            shown = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}" if count < 1e300 else "over 1e300"
            raise InputError(f"{what} is {shown}, and sdc takes at most {self.most:,}. {cure or self.cure}")


_COARSER = "Use a coarser grid or fewer trays, or replace fast states by their steady values."

# Plants. Jacobians are dense, so time grows with the cube of the states.
VARIABLES = Size(2_000_000, _COARSER)
UNKNOWNS = Size(25_000, _COARSER)
STATES = Size(5_000, _COARSER)
PADE_ORDER = Size(40, "Take 3 to 5: a higher order is lost to round-off.")

# Closed loops. A block of 100 runs is simulated at once, and its trajectories are held twice.
STEPS = Size(50_000_000, "Shorten duration=, or lengthen step=.")
TRACE = Size(4_000_000_000, "Shorten duration=, or lengthen step=.")
DRAWN = Size(50_000_000, "Shorten duration=, lengthen step=, or give each Noise a longer hold=.")
DELAY_STEPS = Size(20_000_000, "Shorten it, or lengthen step=.")
LOOP_STATES = Size(10_000, "Lengthen the sample time, or shorten the delay.")
CYCLE = Size(50_000_000, "Shorten interval= or any delay, make them multiples of the sample time, or lengthen that.")
CYCLE_SAMPLES = Size(1_000_000, "Make each interval= and sample_time= a multiple of the shorter ones, or shorten them.")
MPC_STATES = Size(5_000, LOOP_STATES.cure)
HORIZON = Size(100_000, "Lengthen the sample time, and shorten the horizon with it.")
MOVES = Size(10_000, "Shorten control_horizon=: a few moves control nearly as well as many.")
PREDICTIONS = Size(2_000_000_000, "Shorten horizon= or control_horizon=, and lengthen the sample time if need be.")

# A nonlinear MPC has the slopes of a whole step in its machine code, and dense matrices for each run.
NMPC_STATES = Size(40, "Use MPC, which reduces a large plant, or replace fast states by their steady values.")
NMPC_ALGEBRAICS = Size(30, "Use MPC, or write those that have a formula with plant.output().")
NMPC_OPERATIONS = Size(20_000, "Use MPC, or simplify the equations, as with fewer points in a table.")
NMPC_ESTIMATES = Size(300, "Lengthen the sample time, shorten the delay, or give a late sensor its interval=.")
NMPC_MOVES = Size(200, MOVES.cure)
NMPC_HORIZON = Size(1_000, HORIZON.cure)

# Samples. Work is counted in steps of one state or disturbance, of which a core does about 10⁸ to 10⁹ a second.
RUNS = Size(200_000_000, "Lower it. The fresh runs, and not these, prove a probability.")
DYNAMIC_RUNS = Size(100_000_000, RUNS.cure)
FRESH_RUNS = Size(1_000_000_000, "Lower it. About 50 / (1 − p) runs are plenty to verify a probability p.")
NUMBERS = Size(4_000_000_000, "Lower the number of runs.")
CANDIDATE_WORK = Size(10_000_000_000_000, "Lower runs=, shorten duration=, or lengthen step=.")
VERIFICATION_WORK = Size(
    1_000_000_000_000_000, "Lower the runs or the probability, shorten duration=, or lengthen step=."
)
LOSS_RUNS = Size(10_000_000, "Lower it. Each is an optimisation, and a few hundred give the mean loss.")

# Searches and recipes.
CANDIDATES = Size(100_000_000, "Lower it. Several seeds find more than one long search.")
POPULATION = Size(1_000_000, "Lower it. A few dozen serve most searches.")
ALTERNATIVES = Size(120, "Leave out those that cannot serve, such as pairings on a negative relative gain.")
CHAINS = Size(100_000, "Lower it. The chains share one budget of candidates.")
WORKERS = Size(1_024, "Give one for each core at most.")
INTERVALS = Size(20_000, "Lower intervals=. A few dozen follow most recipes.")
RECIPE = Size(2_000_000, "Lower intervals=, or use a plant with fewer states.")
TRIALS = Size(5_000, "Lower trials=. For repeats of one trial, divide the sensors' variances by their number.")
MEASUREMENTS = Size(1_000_000, "Lower trials=, or give fewer times=.")

#: The limit of each argument that is a count, in whatever takes it.
COUNTS = {
    "runs": RUNS,
    "verification_runs": FRESH_RUNS,
    "loss_runs": LOSS_RUNS,
    "population": POPULATION,
    "chains": CHAINS,
    "trials": TRIALS,
    "horizon": HORIZON,
    "control_horizon": MOVES,
}
