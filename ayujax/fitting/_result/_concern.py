"""What a check finds, as a code with its numbers, and the status that follows from the findings."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypedDict, get_args

from ayujax._base._types import Json

P = ParamSpec("P")
Status = Literal["ok", "edge", "unidentified", "too-few-data", "not-converged"]
STATUSES: tuple[Status, ...] = get_args(Status)  # from best to worst
CODES: dict[str, Status] = {"uncoded": "ok"}  # `concern` adds each of the others


@dataclass(frozen=True)
class Concern:
    """One finding about a fit. Programs should read its code and numbers, and people its message.

    Attributes:
        code: A stable name for the finding, such as "too-few-ages". docs/fitting.md lists them.
        status: The status that the finding implies. A concern with the status "ok" is a remark.
        numbers: The estimates, rows, names and limits that the message quotes, unrounded. They are
            plain JSON values, so a number that is not finite is None.
        message: The finding in words, as it appears in `Fit.warnings`.
    """

    code: str
    status: Status
    numbers: Json
    message: str

    def _record(self) -> Json:
        """Return the concern as JSON, where its message is the warning in the same place."""
        return {"code": self.code, "status": self.status, "numbers": self.numbers}


def plain(value: Any, not_finite: Callable[[float], Any]) -> Any:
    """Turn arrays and containers into JSON values, with `not_finite` for infinity and NaN."""
    if isinstance(value, Mapping):
        return {str(key): plain(item, not_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, not_finite) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist(), not_finite)
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value


def concern(code: str, status: Status) -> Callable[[Callable[P, str]], Callable[P, Concern]]:
    """Turn a function that writes a sentence into the constructor of a concern.

    The function's arguments become the concern's numbers. Families that find the same thing share
    its code, and each words it with its own advice.
    """
    if CODES.setdefault(code, status) != status:
        raise ValueError(f"The code {code!r} already implies the status {CODES[code]!r}.")

    def decorate(sentence: Callable[P, str]) -> Callable[P, Concern]:
        signature = inspect.signature(sentence)

        def construct(*args: P.args, **kwargs: P.kwargs) -> Concern:
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            numbers = plain(given.arguments, lambda _: None)
            return Concern(code, status, numbers, sentence(*args, **kwargs))

        return construct

    return decorate


def messages(concerns: Iterable[Concern]) -> tuple[str, ...]:
    return tuple(each.message for each in concerns)


class Verdict(TypedDict):
    """The fields of a `Fit` that follow from its concerns."""

    status: Status
    concerns: tuple[Concern, ...]
    warnings: tuple[str, ...]


def verdict(concerns: Iterable[Concern]) -> Verdict:
    """Return the status, which the worst concern decides, and the concerns with the worst first."""
    ranked = tuple(sorted(concerns, key=lambda each: -STATUSES.index(each.status)))
    status = ranked[0].status if ranked else "ok"
    return {"status": status, "concerns": ranked, "warnings": messages(ranked)}


def matching(warnings: Sequence[str], concerns: Sequence[Concern]) -> tuple[Concern, ...]:
    """Return one concern for each warning. One that came as text alone is called "uncoded"."""
    known = {each.message: each for each in concerns}
    return tuple(known.get(text) or Concern("uncoded", "ok", {}, text) for text in warnings)


@concern("not-converged", "not-converged")
def not_converged() -> str:
    return (
        "The search did not converge, so these values are not estimates. A model with fewer "
        "parameters, or with one fixed, may converge, but that has not been tried."
    )
