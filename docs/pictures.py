"""Draws the manual's pictures from stored results, with the reports' own figures.

    python docs/pictures.py RESULT_FOLDER...

docs/plants/index.md has the command that makes each result, and the README has the study "surge". images/report.png is
a browser's screenshot of the tutorial's report, in a window 1120 wide.
"""

import io
import sys
from pathlib import Path

from PIL import Image

import sdc
from sdc.reports import drawing, page

IMAGES = Path(__file__).parent / "images"
#: For each study, the name of each picture and the title of its figure in the report.
PICTURES = {
    "surge": {"surge": "level over time"},
    "wastewater-b-mpc": {"wastewater": "substrate over time", "tail": "substrate ≤ 58 mg/L: fit"},
    "bsm1": {"bsm1": "SNH over time"},
    "column-a": {"column-a": "xD over time"},
    "quadruple-tank": {"quadruple-tank": "level_2 over time"},
    "evaporator": {"evaporator": "concentration over time"},
    "wood-berry": {"wood-berry": "Sensitivity"},
    "reactor-exchanger": {"reactor-exchanger": "Cost against the order"},
    "tennessee-eastman": {"tennessee-eastman": "reactor_pressure ≤ 2,800 kPa: distribution"},
    "co2-capture": {"co2-capture": "capture ≥ 0.95: distribution"},
    "hda": {"hda": "Distribution of the profit"},
    "stirred-tank-risk": {"stirred-tank": "Chance of a lower profit"},
    "extractor-experiment": {"extractor": "Remaining cost of uncertainty"},
    "exponential-experiment": {"exponentials": "p1 and p2, before and after"},
    "van-de-vusse-experiment": {"van-de-vusse": "Worst-case cost"},
    "diketene-batch": {"diketene": "Loss against the optimum"},
}


def main(folders: list[str]) -> None:
    for result in map(sdc.load, folders):
        figures = page.report(result).figures
        for name, title in PICTURES[result.study].items():
            drawn = io.BytesIO()
            drawing.canvas(figures[title]).savefig(drawn, format="png", dpi=130)
            # A palette keeps the file small.
            small = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(IMAGES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
