"""MPC against PI on the wastewater plant, in scenarios B and C.

    python -m experiments.compare_controllers [FOLDER] [flags of sdc run]

designs the plant four times, and writes scenario-b.html and scenario-c.html. Run again, it goes on where it stopped.
"""

import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

UNVERIFIED_OR_INFEASIBLE = (1, 3)  # exit statuses of results that the comparison shows as what they are


def command(*words: str | Path, tolerated: tuple[int, ...] = ()) -> None:
    status = subprocess.run([sys.executable, "-m", "sdc", *map(str, words)]).returncode
    if status and status not in tolerated:
        sys.exit(status)


def placed(arguments: Sequence[str], default: str) -> tuple[Path, Sequence[str]]:
    """The folder, which may be left out, and the flags that follow it."""
    given = bool(arguments) and not arguments[0].startswith("-")
    return Path(arguments[0] if given else default), arguments[given:]


def compare(studies: Mapping[str, Sequence[str]], page: Path, flags: Sequence[str]) -> None:
    """Run or resume each study, given as the words after `sdc run`, in a folder of its name beside the page."""
    for name, words in studies.items():
        out = page.parent / name
        resume = ["--resume"] if out.exists() and "--force" not in flags else []
        command("run", *words, "--out", out, *resume, *flags, tolerated=UNVERIFIED_OR_INFEASIBLE)
    command("compare", *(page.parent / name for name in studies), "--out", page)


def main(*arguments: str) -> None:
    folder, flags = placed(arguments, "results/mpc-against-pi")
    for scenario in "bc":
        names = [f"wastewater-{scenario}-{controller}" for controller in ("mpc", "pi")]
        compare({name: [name] for name in names}, folder / f"scenario-{scenario}.html", flags)


if __name__ == "__main__":
    main(*sys.argv[1:])
