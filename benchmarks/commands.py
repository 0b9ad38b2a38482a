"""Whole commands, from a cold compilation cache and again; and the reader on large files."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ayujax import tables
from benchmarks._tools import once, peak_megabytes, table
from tests import data

SITE = "--lat 43.58 --lon -79.70 --tz America/Toronto --where species=Chinook --where direction=Up"
COMMANDS = {
    "`--help`": "--help",
    "`growth`, sablefish by sex": "growth size_at_age/sablefish.csv "
    "--age age --mass weight --by Sex",
    "`cohort`, coho": "cohort cohort/coho_2021.csv "
    "--date date --mass Weight --where age_cluster=age-0",
    "`individuals`, king salmon": "individuals repeated/king_salmon.csv "
    "--id ID --age days --mass w",
    "`harvest`, hii-2025": "harvest --preset hii-2025",
    "`migration fit`, Credit River": "migration fit counts/credit_river_2025.csv "
    f"--time datetime --count count {SITE}",
    "`migration simulate`, nagara-2023": "migration simulate --preset nagara-2023",
}


def main():
    rows = []
    for name, words in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            command, environment = (
                [sys.executable, "-m", "ayujax", *words.split()],
                {**os.environ, "AYUJAX_CACHE_DIR": cache},
            )

            def run(command=command, environment=environment):
                subprocess.run(
                    command, cwd=data.path(""), env=environment, capture_output=True, check=True
                )

            rows.append([name, once(run), once(run)])
    print(table(["seconds", "cold", "cached"], rows) + "\n")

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
