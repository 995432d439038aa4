"""How the time and memory that `Records` takes grow with a file of one-minute data."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.tables import print_table

MINUTES_A_YEAR = 525_960
MEASURE = """
import json, resource, sys, time
import numpy as np
from sdc import Records
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
start = time.process_time()
records = Records(sys.argv[1], ["flow", "load", "solids"], block="7 d", max_gap="5 min")
reading, memory = time.process_time() - start, peak()
records.draw(np.random.default_rng(0), 1, 0.25, 2016, "h")
start = time.process_time()
records.draw(np.random.default_rng(0), 128, 0.25, 2016, "h")
print(json.dumps([records.summary()["rows"]["used"], reading, memory, time.process_time() - start]))
"""


def append_year(path: Path, year: int) -> None:
    """Three columns of noise, with one value in a thousand missing."""
    minutes = np.datetime64("2000-01-01T00:00") + year * MINUTES_A_YEAR + np.arange(MINUTES_A_YEAR)
    values = np.random.default_rng(year).normal(1000, 100, (1000, 3))
    cells = [",".join(f"{value:.2f}" for value in row) for row in values]
    cells[500] = "?,?,?"
    with path.open("a") as file:
        file.writelines(f"{minute},{cells[k % 1000]}\n" for k, minute in enumerate(minutes.astype(str).tolist()))


def measurements() -> Iterator[tuple[object, ...]]:
    """Each size is read by a process of its own, whose peak memory is then the reader's."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "minutes.csv"
        path.write_text("time,flow,load,solids\n")
        for years in range(1, 11):
            append_year(path, years)
            if years in (1, 3, 10):
                output = subprocess.check_output([sys.executable, "-c", MEASURE, path])
                rows, reading, memory, drawing = json.loads(output)
                size = path.stat().st_size / 1e6
                yield years, f"{rows:,}", f"{size:.0f}", f"{reading:.1f}", f"{memory:.0f}", f"{drawing * 1e3:.0f}"


def main() -> None:
    header = ("years", "rows used", "file, MB", "reading, CPU s", "peak memory, MB", "128 runs of 3 weeks, CPU ms")
    print_table(header, measurements())


if __name__ == "__main__":
    main()
