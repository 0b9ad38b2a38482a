"""Groups of options, and the values that are written inside an option's text."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from ayujax._base._errors import InputError

if TYPE_CHECKING:
    pass

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def option_group(holder: type, argument: str, options: Sequence[Decorator]) -> Decorator:
    """Make a decorator that adds click options, and passes them on as one dataclass."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            held = holder(**{field.name: given.pop(field.name) for field in fields(holder)})
            return command(**{argument: held}, **given)

        decorated: Command = gathered
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def pairs(option: str, texts: Sequence[str], form: str) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"Cannot read {option} {text!r}. Write {form}.")
        yield name, value


def assignments(option: str, texts: tuple[str, ...]) -> dict[str, float]:
    values = {}
    for name, value in pairs(option, texts, "NAME=NUMBER"):
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(f"Cannot read {option} {name}={value}. Write NAME=NUMBER.") from None
    return values


def date_option(option: str, text: str | None) -> Any:
    """Read a date in any form that a file may have. MM-DD is returned as it is."""
    import numpy as np

    from ayujax.spectrum._prepare._seasons import MONTH_AND_DAY
    from ayujax.tables._cells._dates import date

    if text is None or MONTH_AND_DAY.fullmatch(text):
        return text
    if np.isnat(found := date(text)):
        raise InputError(f"Cannot read {option} {text!r}. Write a date as 2021-05-01, or as 05-01.")
    return found
