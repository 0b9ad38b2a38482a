"""python -m benchmarks [NAME]... runs benchmarks on whichever device JAX finds.

With no names, it runs those of docs/performance.md. It skips any that lacks a library or its data,
and ends by writing everything to results/benchmarks.md. On a CPU, each result also replaces the
text between `<!-- NAME -->` and `<!-- end -->` in the docs.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
REPORT = Path("results", "benchmarks.md")
FOLDERS = {file.stem: file.parent.name for file in Path(__file__).parent.glob("*/[a-z]*.py")}
# How Python and pytest end a traceback when a library or the field data is missing.
MISSING = re.compile(r"(?:ModuleNotFoundError|Skipped): (.*)")


def python(*arguments):
    """Run a new process, so that no benchmark finds its programs already compiled."""
    # Some benchmarks start processes of their own, which need a part of a GPU's memory too.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")


def outcome(run, device):
    """Return a benchmark's tables with the device under each, or why there are none."""
    if run.returncode == 0:
        return re.sub(r"(?m)(^\|.*\n)+", lambda table: f"{table[0]}\n*{device}*\n", run.stdout)
    if missing := MISSING.search(run.stderr.strip().rpartition("\n")[2]):
        return f"Skipped: {missing[1]}\n"
    return f"Failed with status {run.returncode}:\n\n```text\n{run.stderr[-2000:]}\n```\n"


def update_docs(name, result):
    for page in DOCS.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
        if found:
            after = rest[rest.index("<!-- end -->") :]
            page.write_text(before + found + result + after, encoding="utf-8")


def main(names):
    performance = (DOCS / "performance.md").read_text(encoding="utf-8")
    names = names or re.findall(r"<!-- (?!end)(\w+) -->", performance)
    if unknown := [name for name in names if name not in FOLDERS]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(sorted(FOLDERS))}.")
    machine = python("-m", "benchmarks._tools")
    if machine.returncode:
        sys.exit(machine.stderr)
    platform, device, versions = machine.stdout.splitlines()
    REPORT.parent.mkdir(exist_ok=True)
    report, failed = f"# Benchmarks of ayujax\n\n{device}\n\n{versions}\n", False
    for name in names:
        print(f"## {name}\n", flush=True)
        run = python("-m", f"benchmarks.{FOLDERS[name]}.{name}")
        print(result := outcome(run, device), flush=True)
        report += f"\n## {name}\n\n{result}"
        REPORT.write_text(report, encoding="utf-8")
        failed |= result.startswith("Failed")
        if run.returncode == 0 and platform == "cpu":
            update_docs(name, result)
    print(f"The results are in {REPORT}.")
    sys.exit(int(failed))


if __name__ == "__main__":
    main(sys.argv[1:])
