"""What better control saves on BSM1.

    python -m experiments.compare_bsm1 [FOLDER] [flags of sdc run, such as --set file=Inf_dry_2006.txt]

designs the plant under its three controllers, and writes comparison.html. Run again, it goes on where it stopped.
"""

import sys

from experiments.bsm1 import CONTROLLERS
from experiments.compare_controllers import compare, placed


def main(*arguments: str) -> None:
    folder, flags = placed(arguments, "results/bsm1-controllers")
    studies = {name: ["bsm1", "--set", f"controller={name}"] for name in CONTROLLERS}
    compare(studies, folder / "comparison.html", flags)


if __name__ == "__main__":
    main(*sys.argv[1:])
