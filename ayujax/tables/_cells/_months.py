"""Dates that give only a month and a year, such as 2021-01 and Jan-21."""

import datetime as dt
import re
from collections.abc import Sequence

_NAMES = "january february march april may june july august september october november december"
MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_FORMS = [
    re.compile(rf"{_YEAR}(?:[-/._ 年]|m)(?P<month>\d\d?|[a-z]+)月?"),
    re.compile(rf"(?P<month>\d\d?|[a-z]+)[-/._ ]+{_YEAR}"),
    re.compile(r"(?P<month>[a-z]+)[-/._ ']*(?P<year>\d\d(?:\d\d)?)"),
]
_YEARS_AHEAD = 10


def full_year(year: int) -> int:
    """Give a year of two digits the latest century that puts it at most ten years ahead."""
    latest = dt.date.today().year + _YEARS_AHEAD
    return year if year >= 100 else latest - (latest - year) % 100


def year_and_month(text: str) -> tuple[int, int] | None:
    """Return the year, as it is written, and the month of a text that holds nothing else."""
    text = text.lower()
    if not (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        return None
    written = found["month"]
    month = int(written) if written.isdigit() else MONTH_NUMBERS.get(written, 0)
    if re.fullmatch(r"\d{4}\.\d", text):  # a decimal year, or 2021.10 without its zero
        month = 10 * month
    return (int(found["year"]), month) if 1 <= month <= 12 else None


def mid_months(texts: Sequence[str]) -> list[str] | None:
    """Rewrite a column of months as their 15th days. Return None if it may hold something else."""
    sample = texts[:: len(texts) // 20 + 1]
    if not any(map(year_and_month, sample)):
        return None
    found = {text: year_and_month(text) for text in set(texts)}
    known = [pair for pair in found.values() if pair]
    years, months = (set(part) for part in zip(*known, strict=True))
    others = [text for text, pair in found.items() if not pair]
    decimal_years = any(re.fullmatch(r"\d{4}(\.\d+)?", text) for text in others)
    few = len(known) <= 2 * sum(any(map(str.isdigit, text)) for text in others)
    seasons = len(known) > 1 and all(month == (year + 1) % 100 for year, month in known)  # 2010-11
    # In Jun-21, Jun-22 and Jul-01 the numbers are days. Years follow on, and change less often.
    follow_on = max(map(full_year, years)) - min(map(full_year, years)) < len(years)
    days = min(years) < 100 and not (follow_on and len(years) < len(months))
    if decimal_years or few or seasons or days:
        return None
    days_of = {text: f"{full_year(pair[0])}-{pair[1]}-15" for text, pair in found.items() if pair}
    return [days_of.get(text, text) for text in texts]
