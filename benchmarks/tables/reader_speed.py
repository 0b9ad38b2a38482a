"""The reader on large files, beside pandas told the format of the dates."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ayujax import tables
from benchmarks._tools import peak_megabytes, table, timed

ROWS = 1_000_000
FORMATS = {"2020-01-31 13:05:00": "%Y-%m-%d %H:%M:%S", "31/01/2020 13:05": "%d/%m/%Y %H:%M"}
COLUMNS = {"t": tables.Time("time"), "m": tables.Number("mass"), "s": tables.Label("site")}


def main():
    rows, rng = [], np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "time": np.datetime64("2020-01-01T00:00") + np.arange(ROWS),
            "mass": rng.gamma(8, 7, ROWS).round(2),
            "site": rng.choice(["a", "b"], ROWS),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for example, form in FORMATS.items():
            log.to_csv(path, index=False, date_format=form)
            ours = partial(tables.read, path, COLUMNS)
            theirs = partial(pd.read_csv, path, parse_dates=["time"], date_format=form)
            np.testing.assert_array_equal(ours()["t"], log["time"])
            (mine, _), (pandas, _) = timed(ours, 3), timed(theirs, 3)
            peak = peak_megabytes(f"from ayujax.tables import *; read({str(path)!r}, {COLUMNS!r})")
            rows.append([example, mine, pandas, mine / pandas, peak])
    print(table([f"{ROWS:,} stamps like", "ayujax (s)", "pandas (s)", "ratio", "peak MB"], rows))


if __name__ == "__main__":
    main()
