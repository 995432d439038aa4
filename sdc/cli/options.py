"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyName = Annotated[str, Argument(metavar="STUDY", help="A name from `sdc list`, or a file that defines study().")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The result folder. Default: a new one under results/.")]
Seed = Annotated[int, Option(metavar="N", help="One seed gives one answer, whatever the number of workers.")]
Workers = Annotated[int | None, Option(metavar="N", help="Processes to use. Default: one for each core.")]
Set = Annotated[list[str] | None, Option("--set", metavar="OPTION=VALUE", help="An option of the study. Repeatable.")]
Engine = Annotated[str, Option(metavar="compiled|do-mpc", help="What simulates the closed loop.")]
Candidates = Annotated[int | None, Option(metavar="N", help="The most candidate designs that the search may try.")]
Budget = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Processor seconds for a co-design. With more, the design needs less margin."),
]
# An empty metavar keeps "<bool>" out of the help, where it would suggest that a switch takes a value.
NoTighten = Annotated[
    bool, Option("--no-tighten", metavar="", help="Keep the first design, without correcting it on sampled runs.")
]
Resume = Annotated[bool, Option("--resume", metavar="", help="Go on from the checkpoint of an unfinished run.")]
Force = Annotated[bool, Option("--force", metavar="", help="Overwrite what the result folder holds.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, in place of local workers.")]
Json = Annotated[bool, Option("--json", metavar="", help="Print result.json in place of the summary.")]


Plot = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Draw a sweep's cost term, statistic, decision or other column. Repeatable."),
]
Against = Annotated[str | None, Option(metavar="NAME", help="What --plot is drawn against. Default: the option.")]
