"""How a study is run: the command line's flags."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from sdc import checks, sizes
from sdc.errors import InputError

ENGINES = ("compiled", "do-mpc")


@dataclass(frozen=True)
class Settings:
    """The fields up to `budget` are keywords of `Study.run` and `Study.evaluate`. The command line sets the rest."""

    seed: int = 0
    workers: int | None = None
    out: str | PathLike[str] | None = None
    engine: str = "compiled"
    candidates: int | None = None
    tighten: bool = True
    resume: bool = False
    force: bool = False
    cluster: str | None = None
    progress: bool = False
    runs: int | None = None
    budget: float | None = None
    #: The study's name and options, and the command that repeats the run.
    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    command: str | None = None
    #: A design to try first, such as the neighbour's answer in a sweep. Names that the study lacks are ignored.
    start: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.set_fields(self, seed=checks.whole(self.seed, "The seed", 0))
        counts = ("workers", 1, sizes.WORKERS), ("candidates", 1, None), ("runs", 2, sizes.FRESH_RUNS)
        for name, least, most in counts:
            if (count := getattr(self, name)) is not None:
                checks.set_fields(self, **{name: checks.whole(count, f"The number of {name}", least, most)})
        if self.budget is not None:
            checks.set_fields(self, budget=checks.number(self.budget, "The budget, in processor seconds,"))
        checks.known(self.engine, ENGINES, "engine")
        if self.resume and self.force:
            raise InputError("Give either resume, which goes on, or force, which starts over.")
        if self.resume and self.out is None:
            raise InputError("resume needs the folder of the unfinished run: give it as out=.")
