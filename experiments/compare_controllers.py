"""MPC against PI on the wastewater plant, in scenarios B and C.

    python -m experiments.compare_controllers [FOLDER] [flags of sdc run]

designs the plant four times, and writes scenario-b.html and scenario-c.html. Run again, it goes on where it stopped.
"""

import subprocess
import sys
from pathlib import Path

UNVERIFIED_OR_INFEASIBLE = (1, 3)  # exit statuses of results that the comparison shows as what they are


def command(*words: str | Path, tolerated: tuple[int, ...] = ()) -> None:
    status = subprocess.run([sys.executable, "-m", "sdc", *map(str, words)]).returncode
    if status and status not in tolerated:
        sys.exit(status)


def main(*arguments: str) -> None:
    placed = bool(arguments) and not arguments[0].startswith("-")
    folder, flags = Path(arguments[0] if placed else "results/mpc-against-pi"), arguments[placed:]
    for scenario in "bc":
        studies = [f"wastewater-{scenario}-{controller}" for controller in ("mpc", "pi")]
        for study in studies:
            resume = ["--resume"] if (folder / study).exists() and "--force" not in flags else []
            command("run", study, "--out", folder / study, *resume, *flags, tolerated=UNVERIFIED_OR_INFEASIBLE)
        command("compare", *(folder / study for study in studies), "--out", folder / f"scenario-{scenario}.html")


if __name__ == "__main__":
    main(*sys.argv[1:])
