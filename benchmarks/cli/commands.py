"""The whole wait: each task as a new process, with an empty cache and then again."""

import compileall
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import ayujax
from benchmarks._tools import once, table
from tests import data

FEMALES = "size_at_age/sablefish.csv --age age --length length --where Sex=Female"
SITE = "--lat 43.58 --lon -79.70 --tz America/Toronto --where species=Chinook --where direction=Up"
SCRIPT = """
import numpy as np, ayujax as ax
age = np.repeat(np.arange(1.0, 13), 10)
length = 60 * (1 - np.exp(-0.3 * (age + 0.5))) + np.random.default_rng(0).normal(0, 2, 120)
fit = ax.growth.fit(age, length, kind="length")
print(fit.summary(), ax.fitting.intervals(fit))
ax.report.plot_bands(ax.fitting.bootstrap(fit), age, length)
"""
COMMANDS = {
    "`--help`": "--help",
    "`growth`, one curve, female sablefish": f"growth {FEMALES} --model von-bertalanffy",
    "The same with `--intervals --out`": f"growth {FEMALES} --model von-bertalanffy --intervals "
    "--out {out}",
    "`growth`, seven curves, sablefish by sex": "growth size_at_age/sablefish.csv "
    "--age age --mass weight --by Sex",
    "`cohort`, coho": "cohort cohort/coho_2021.csv "
    "--date date --mass Weight --where age_cluster=age-0",
    "`individuals`, king salmon": "individuals repeated/king_salmon.csv "
    "--id ID --age days --mass w",
    "`tags`, bonito": "tags tags/bonito.csv --released L1 --recaptured L2 --from T1 --to T2",
    "`lengths`, synLFQ4": "lengths lengths/simulated_synLFQ4.csv "
    "--date date --length length --tally count",
    "`migration run`, Mystic River": "migration run counts/mystic_2017.csv "
    "--time start --until end --count count --where used=1",
    "`harvest`, hii-2025": "harvest --preset hii-2025",
    "`migration fit`, Credit River": "migration fit counts/credit_river_2025.csv "
    f"--time datetime --count count {SITE}",
    "`migration simulate`, nagara-2023": "migration simulate --preset nagara-2023",
    "`demo`": "demo",
}
TASKS = {name: ["-m", "ayujax", *shlex.split(words)] for name, words in COMMANDS.items()}
TASKS["The README's Python, plus `fitting.intervals`"] = ["-c", SCRIPT]


def seconds(arguments, scratch):
    command = [sys.executable, *(word.replace("{out}", f"{scratch}/out") for word in arguments)]
    environment = {**os.environ, "AYUJAX_CACHE_DIR": scratch, "MPLBACKEND": "agg"}
    options = {"cwd": data.path(""), "env": environment, "capture_output": True, "check": True}
    return once(lambda: subprocess.run(command, **options))


def main(wanted):
    compileall.compile_dir(Path(ayujax.__file__).parent, quiet=1)  # as an installation does
    times, imports = {}, []
    for name, arguments in TASKS.items():
        if not wanted or any(word in name for word in wanted):
            with tempfile.TemporaryDirectory() as scratch:
                imports.append(seconds(["-c", "import jax"], scratch))
                times[name] = seconds(arguments, scratch), seconds(arguments, scratch)
    unit = sorted(imports)[len(imports) // 2]
    rows = [[name, *(f"{t:.1f} ({t / unit:.1f}x)" for t in pair)] for name, pair in times.items()]
    print(
        table([f"Seconds (times `import jax`, which took {unit:.1f})", "first", "repeated"], rows)
    )


if __name__ == "__main__":
    main(sys.argv[1:])
