"""The two errors that sdc raises."""


class InputError(ValueError):
    """A mistake in a plant, study, option or file. The message names the thing and the cure."""


class SolverError(RuntimeError):
    """A solver found no answer. Inside a search it is one failed candidate, counted under `reason`."""

    def __init__(self, message: str, reason: str = "solver failed") -> None:
        super().__init__(message)
        self.reason = reason
