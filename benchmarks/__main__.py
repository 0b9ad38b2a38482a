"""python -m benchmarks [NAME]... runs benchmarks, and writes each result into the docs.

A result replaces the text between `<!-- NAME -->` and `<!-- end -->`. With no names, it runs
those of docs/performance.md.
"""

import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
FOLDERS = {file.stem: file.parent.name for file in Path(__file__).parent.glob("*/[a-z]*.py")}


def main(names):
    performance = (DOCS / "performance.md").read_text(encoding="utf-8")
    for name in names or re.findall(r"<!-- (?!end)(\w+) -->", performance):
        if name not in FOLDERS:
            sys.exit(f"There is no benchmark {name!r}. Choose from {', '.join(sorted(FOLDERS))}.")
        # A process each, so that no benchmark finds its programs already compiled.
        command = [sys.executable, "-m", f"benchmarks.{FOLDERS[name]}.{name}"]
        result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        print(f"## {name}\n\n{result}", flush=True)
        for page in DOCS.glob("*.md"):
            before, found, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
            if found:
                after = rest[rest.index("<!-- end -->") :]
                page.write_text(before + found + result + after, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
