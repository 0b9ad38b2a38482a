"""The one error that bad input raises."""

import difflib
from collections.abc import Collection, Sequence


class InputError(ValueError):
    """Data or a setting that cannot be used. The message names the cause and the fix."""


def unknown(what: str, name: object, known: Collection[str]) -> InputError:
    """Return the error for a name that is not among `known`, which suggests its near matches."""
    by_case = {option.casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), by_case, n=3)
    hint = f" Did you mean {' or '.join(repr(by_case[n]) for n in near)}?" if near else ""
    listed = ", ".join(list(known)[:40]) + (", ..." if len(known) > 40 else "")
    return InputError(f"There is no {what} {name!r}.{hint} Choose from: {listed}.")


def check_choice(what: str, name: object, known: Collection[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise unknown(what, name, known)


def choices(what: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    """Return `names` without repeats, and refuse any that is not among `known`."""
    if isinstance(names, str) or not names:
        raise InputError(f"Give a list of one or more of: {', '.join(known)}.")
    for name in names:
        check_choice(what, name, known)
    return list(dict.fromkeys(names))
