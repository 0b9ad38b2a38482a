"""Record what every command answers on the field data, and compare later code with the record.

    python -m benchmarks.cli.answers record FILE [PATTERN]
    python -m benchmarks.cli.answers compare FILE [PATTERN]

PATTERN is a regular expression that chooses commands by name. A comparison prints each difference,
the largest first. It marks those that matter with "!", and then exits with status 1.
"""

import json
import math
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests import data

SABLEFISH = "growth size_at_age/sablefish.csv --age age"
BASS = "growth size_at_age/StripedBass2.csv --age age --length tl"
DRUM = "growth size_at_age/BlackDrum2001.csv --age otoage"
SISCOWET = "growth size_at_age/SiscowetMI2004.csv --age age --mass wgt"
VB = "--model von-bertalanffy"
RARE = "power-law bounded-exponential west generalised-von-bertalanffy generalised-gompertz schnute"
BONITO = "tags tags/bonito.csv --released L1 --recaptured L2 --from T1 --to T2"
COHO = "cohort cohort/coho_2021.csv --date date --mass Weight --where age_cluster=age-0"
GULKANA = "migration run counts/gulkana_2015.csv --date date --time hour --count chin --minutes 10"
COMMANDS = {
    "growth-sablefish-by-sex": f"{SABLEFISH} --mass weight --by Sex",
    "growth-sablefish-groups": f"{SABLEFISH} --length length --by Sex {VB} --compare-groups",
    "growth-siscowet-family": f"{SISCOWET} --by sex",
    "growth-bass-family": f"{BASS} --length-to-mass 0.142 2.907",
    "growth-rare-curves": SISCOWET + "".join(f" --model {name}" for name in RARE.split()),
    "growth-trout-profile": "growth size_at_age/TroutBR.csv --age age --length tl --by species "
    "--intervals profile",
    "growth-putter-profile": f"{SISCOWET} --where sex=F --model putter --intervals profile",
    "growth-parks-bootstrap": f"{SISCOWET} --model parks --intervals bootstrap --draws 300",
    "growth-cluster-bootstrap": f"{SABLEFISH} --length length {VB} --cluster year "
    "--intervals bootstrap --draws 300",
    "growth-spread-cv": f"{BASS} {VB} --spread cv --intervals bootstrap",
    "growth-spread-linear": f"{BASS} {VB} --spread linear --fix t0=0 --intervals profile",
    "growth-student": f"{DRUM} --length tl {VB} --model richards --error student",
    "growth-log-student": f"{DRUM} --mass weight --model gompertz --error log-student",
    "growth-covariates": "growth size_at_age/perch.csv --age age --length length "
    f"{VB} --covariate K=area --covariate Linf=cohort",
    "growth-stratified": "growth size_at_age/simulated_stratified.csv --age age --length length "
    f"{VB} --tally n --stratified 1 --intervals bootstrap --draws 300",
    "growth-size-limits": "growth size_at_age/simulated_size_limits.csv --age age --length length "
    f"{VB} --smallest smallest --largest largest",
    "growth-selection": f"{BASS} {VB} --selection 16 22",
    "growth-somers": "growth size_at_age/Bonito.csv --age age --length fl --model somers",
    "length-weight": "length-weight size_at_age/sablefish.csv --length length --mass weight "
    "--by Sex --compare-groups",
    "tags-bonito": BONITO,
    "tags-bonito-bootstrap": f"{BONITO} --model fabens --intervals bootstrap --draws 300",
    "tags-trout-profile": "tags tags/trout.csv --released L1 --recaptured L2 --liberty dt "
    "--model francis --intervals profile",
    "tags-otoliths": "tags tags/simulated_skipjack_tags.csv --released lenRel --recaptured lenRec "
    "--liberty liberty --otoliths tags/simulated_skipjack_otoliths.csv --age age --length len",
    "cohort-coho": COHO,
    "cohort-coho-day-effect": f"{COHO} --curve logistic --spectrum gamma --day-effect",
    "cohort-coho-jacobi": f"{COHO} --curve jacobi --spectrum gamma",
    "individuals-salmon": "individuals repeated/king_salmon.csv --id ID --age days --mass w",
    "lengths-synLFQ4": "lengths lengths/simulated_synLFQ4.csv --date date --length length "
    "--tally count",
    "lengths-alba": "lengths lengths/alba.csv --date date --length length --tally count",
    "migration-fit-credit": "migration fit counts/credit_river_2025.csv --time datetime --count "
    "count --lat 43.58 --lon -79.70 --tz America/Toronto --where species=Chinook "
    "--where direction=Up",
    "migration-run-mystic": "migration run counts/mystic_2017.csv --time start --until end "
    "--count count --where used=1",
    "migration-run-gulkana": GULKANA,
    "harvest-preset": "harvest --preset hii-2025",
    "harvest-coho": f"{COHO} --curve logistic --spectrum gamma --out {{folder}} && "
    "harvest {folder}/fit.json --brief",
}

# The least difference that is printed, and the least that matters, in each unit.
THRESHOLDS = {"standard errors": (1e-4, 0.02), "absolute": (1e-5, 0.01), "relative": (1e-5, 0.005)}
ABSOLUTE = ("log_likelihood", "aicc", "paic", "weight", "pprob", "p_value")
LABELS = ("group", "model", "shared", "date")


def run(words):
    """Run a command in a new process, and return its JSON and the seconds that it took."""
    started, before = time.perf_counter(), sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as folder:
        for step in words.split("&&"):
            arguments = [word.replace("{folder}", folder) for word in shlex.split(step)]
            command = [sys.executable, "-m", "ayujax", *arguments, "--json"]
            done = subprocess.run(command, cwd=data.path(""), capture_output=True, text=True)
    return {
        "answer": {"error": done.stderr[-500:]} if done.returncode else json.loads(done.stdout),
        "seconds": time.perf_counter() - started,
        "cpu_seconds": sum(os.times()[2:4]) - before,
    }


def leaves(node, path="", error=None, errors=None):
    """Yield the path of each value, with the value and the standard error that goes with it."""
    if isinstance(node, dict):
        errors = node.get("standard_errors") or errors or {}
        for key, item in node.items():
            own = node.get("standard_error") if key in ("total", "lower", "upper") else None
            if key == "standard_errors":
                yield from ((f"{path}/{key}/{name}", (v, None)) for name, v in item.items())
            else:
                yield from leaves(item, f"{path}/{key}", own or errors.get(key), errors)
    elif isinstance(node, list) and not all(isinstance(item, str) for item in node):
        fields = [item if isinstance(item, dict) else {} for item in node]
        labels = [" ".join(str(item[key]) for key in LABELS if item.get(key)) for item in fields]
        distinct = all(labels) and len(set(labels)) == len(labels)
        for label, item in zip(labels if distinct else range(len(node)), node, strict=True):
            yield from leaves(item, f"{path}[{label}]", error, errors)
    else:
        yield path, (node, error)


def differences(recorded, answer):
    """Yield each difference as its size, which is at least 1 if it matters, and its description."""
    now = dict(leaves(answer))
    for path, (old, error) in leaves(recorded):
        new = now.get(path, ("absent",))[0]
        if old == new:
            continue
        if isinstance(old, list) and isinstance(new, list):
            yield from ((math.inf, f"{path} lost: {text}") for text in old if text not in new)
            yield from ((math.inf, f"{path} gained: {text}") for text in new if text not in old)
        elif {type(old), type(new)} <= {int, float}:
            gap = abs(new - old)
            sizes = {"relative": gap / max(abs(old), abs(new))}
            if path.rpartition("/")[2] in ABSOLUTE:
                sizes = {"absolute": gap}
            elif error:
                sizes = {"standard errors": gap / error, **sizes}
            unit, size = next(iter(sizes.items()))
            if size >= THRESHOLDS[unit][0]:
                shown = ", ".join(f"{size:.2g} {unit}" for unit, size in sizes.items())
                yield size / THRESHOLDS[unit][1], f"{path}: {old:.8g} -> {new:.8g} ({shown})"
        else:
            yield math.inf, f"{path}: {old} -> {new}"


def main(action, file, pattern=""):
    path, matter = Path(file), 0
    record = json.loads(path.read_text()) if action == "compare" or path.exists() else {}
    where = [sys.executable, "-c", "import ayujax; print('Running', *ayujax.__path__)"]
    subprocess.run(where, cwd=data.path(""), check=True)
    for name in filter(re.compile(pattern).search, COMMANDS):
        if action == "compare" and name not in record:
            print(f"{name} is not in the record.")
            continue
        now, found = run(COMMANDS[name]), []
        heading = f"{name}: {now['seconds']:.1f} s ({now['cpu_seconds']:.1f} CPU)"
        if action == "record":
            path.write_text(json.dumps(record := record | {name: now}))
        else:
            then = record[name]
            heading += f", recorded {then['seconds']:.1f} s ({then['cpu_seconds']:.1f} CPU)"
        if "error" in now["answer"]:
            found = [(math.inf, f"The command failed: {now['answer']['error']}")]
        elif action == "compare":
            found = sorted(differences(then["answer"], now["answer"]), key=lambda pair: -pair[0])
            heading += f", {len(found)} differences"
        matter += sum(size >= 1 for size, _ in found)
        lines = (f"  {'!' if size >= 1 else ' '} {text}" for size, text in found)
        print(heading, *lines, sep="\n", flush=True)
    print(f"{matter} lines are marked as mattering.")
    return bool(matter)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or sys.argv[1] not in ("record", "compare"):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
