"""The two errors that sdc raises."""

#: The reason of a SolverError that says nothing about the design, and so has the exit status of bad input.
OUT_OF_MEMORY = "out of memory"


class InputError(ValueError):
    """A mistake in a plant, study, option or file. The message names the thing and the cure.

    It is a `ValueError`.

    >>> import sdc
    >>> try:
    ...     sdc.Limit("level")
    ... except sdc.InputError as error:
    ...     print(error)
    The limit on 'level' has no bound. Give upper=, lower= or both.
    """


class SolverError(RuntimeError):
    """A solver found no answer. Inside a search it is one failed candidate, counted under `reason`.

    It is a `RuntimeError`. The `design` method of a controller of your own may raise it to fail a candidate.

    message: what failed, and what to try.
    reason: a few words, the same for all failures of one sort.

    >>> SolverError("The Riccati equation has no solution. Raise a weight.", reason="no LQR gain").reason
    'no LQR gain'
    """

    def __init__(self, message: str, reason: str = "solver failed") -> None:
        super().__init__(message)
        self.reason = reason
