"""The reader on large files."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ayujax import tables
from benchmarks._tools import once, peak_megabytes, table


def main():
    rows, rng = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for n in (100_000, 1_000_000):
            path, time = Path(folder, "log.csv"), np.datetime64("2020-01-01T00:00") + np.arange(n)
            pd.DataFrame(
                {
                    "time": time,
                    "mass": rng.gamma(8, 7, n).round(2),
                    "site": rng.choice(["a", "b"], n),
                }
            ).to_csv(path, index=False)
            columns = {
                "t": tables.Time("time"),
                "m": tables.Number("mass"),
                "s": tables.Label("site"),
            }
            code = f"from ayujax.tables import *; read({str(path)!r}, {columns!r})"
            rows.append(
                [
                    f"{n:,}",
                    once(lambda path=path, columns=columns: len(tables.read(path, columns))),
                    peak_megabytes(code),
                ]
            )
    print(table(["rows read, each with its own time stamp", "seconds", "peak MB"], rows))


if __name__ == "__main__":
    main()
