"""Recognising our files in a folder with no manifest, as releases 0.1.0 and 0.2.0 left them.

There are no checksums, so each file has to be tied to a fit.json that a command wrote. It must have
been written at the same time, and be in the form that we write. A figure must also be embedded in
the report, and a table must hold nothing that the JSON lacks. In doubt, a file is the user's.
"""

import base64
import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

_MOST_SECONDS_APART = 10
_TABLES_IN_THE_JSON = (
    "comparison|condition|daily|estimates|forecasts|intervals|seasons|sensitivity|year-classes"
)
# The JSON does not repeat these tables. Each has a key of its result's JSON, and a first column.
_OTHER_TABLES = {
    "policy": ("initial_effort", "date"),
    "moments": ("paths", "time"),
    "totals": ("input", "date"),
    "years": ("seasons", "day"),
}


def recognised(paths: Sequence[Path]) -> dict[Path, str]:
    """Find our files among these, each with its result's name, which is empty for the main one."""
    files = {path.name: path for path in paths if path.is_file()}
    found: dict[Path, str] = {}
    for name in files:
        if match := re.fullmatch("(?:(harvest|simulate|demo)-)?fit.json", name):
            found |= dict.fromkeys(_of_one_result(files[name], files), match[1] or "")
    return found


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


def _of_one_result(saved: Path, files: dict[str, Path]) -> Iterator[Path]:
    try:
        content = json.loads(_read(saved))
        footer = "ayujax {ayujax}, python {python}, ".format(**content["versions"]).encode()
    except (ValueError, KeyError, TypeError, RecursionError):
        return
    report = saved.with_name(saved.name.replace("fit.json", "report.html"))
    page = _read(report)
    is_ours = footer in page and page.endswith(b"</body></html>\n")
    written = min(path.stat().st_mtime for path in ([saved, report] if is_ours else [saved]))
    words = _words(json.dumps(content, ensure_ascii=False)) | {"inf"}

    def belongs(path: Path) -> bool:
        if path == saved:
            return _read(saved) == json.dumps(content, indent=1).encode() + b"\n"
        if path.suffix == ".svg":
            return b'base64,%s"' % base64.b64encode(_read(path)) in page
        if path.suffix == ".png":
            image = _read(path)
            is_drawn = b"Software\0Matplotlib" in image and image.endswith(b"IEND\xaeB`\x82")
            return is_drawn and belongs(path.with_suffix(".svg"))
        if path.suffix == ".csv" and re.fullmatch(_TABLES_IN_THE_JSON, path.stem):
            cells = [cell for row in _rows(path)[1:] for cell in row]
            return bool(cells) and _words(" ".join(cells)) <= words
        if path.suffix == ".csv" and (table := _OTHER_TABLES.get(re.sub(r"-\d+$", "", path.stem))):
            return table[0] in content and [row[0] for row in _rows(path)[:1]] == [table[1]]
        return path == report and is_ours

    for path in files.values():
        if abs(path.stat().st_mtime - written) <= _MOST_SECONDS_APART and belongs(path):
            yield path


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+(?:[.+-]\w+)*", text.lower()))


def _rows(path: Path) -> list[list[str]]:
    """Read the rows of a table. There are none unless writing them would give the same text."""
    text, again = _read(path).decode("utf-8-sig", "replace"), io.StringIO()
    try:
        rows = list(csv.reader(io.StringIO(text, newline="")))
    except csv.Error:
        return []
    csv.writer(again).writerows(rows)
    is_rectangular = all(row and len(row) == len(rows[0]) for row in rows)
    return rows if is_rectangular and again.getvalue() == text else []
