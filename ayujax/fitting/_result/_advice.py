"""The remedies that a warning offers. Each has been tried on the data, or says that it has not."""

from collections.abc import Mapping, Sequence

from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._statistics import criterion

Advice = Mapping[str, bool | None]  # whether each option helps, or None if it was not tried


def untried(*options: str) -> Advice:
    return dict.fromkeys(options)


def tried_by_rivals(fit: Fit, rivals: Sequence[Fit], code: str) -> Advice:
    """Return whether each rival model mends a fault: it must be free of it, and have less AICc."""
    return {
        f"--model {rival.name}": criterion(rival, "aicc") < criterion(fit, "aicc")
        and all(each.code != code for each in rival.concerns)
        for rival in rivals
        if rival is not fit
    }


def _either(options: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(options[:-1]), options[-1]]))


def in_words(advice: Advice) -> str:
    """Return the sentences that end a warning. They recommend no option that is known to fail."""
    helpful, useless, unknown = (
        [option for option, helps in advice.items() if helps is result]
        for result in (True, False, None)
    )
    if helpful:
        return f"Using {_either(helpful)} was tried on these data, and helps."
    sentences = []
    if len(useless) == 1:
        sentences.append(f"Using {useless[0]} was tried, and does not help.")
    elif useless:
        sentences.append(f"None of the {len(useless)} alternatives that were tried helps.")
    if unknown:
        sentences.append(
            f"Using {_either(unknown)} may help, but has not been tried on these data."
        )
    return " ".join(sentences)
