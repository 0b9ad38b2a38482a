"""A self-test in a sentence, a table and a figure."""

import math
from collections.abc import Iterator
from functools import partial

from ayujax._base._text import listed, measured, number
from ayujax.fitting._inference._self_test import Recovery, SelfTest
from ayujax.report._document._blocks import Block, Caution, Heading, Section, Text, TextTable
from ayujax.report._document._fits import name_and_group
from ayujax.report._document._pictures import picture
from ayujax.report._uncertainty._figures import plot_recovery

_NOTABLE_BIAS = 0.25  # in standard errors, where it begins to cost an interval its coverage
_MOST_SHOWN = 12


def _is_biased(found: Recovery) -> bool:
    return not abs(found.bias) <= _NOTABLE_BIAS * found.spread + 2 * found.bias_error < math.inf


def _covers_too_little(found: Recovery, level: float) -> bool:
    return found.coverage + 2 * found.coverage_error < level - (1 - level) / 4


def _sentence(test: SelfTest) -> str:
    quantities, level = test.quantities, test.level
    shares = sorted(
        {f"{each.coverage:.0%}" for each in quantities.values()}, key=lambda s: (len(s), s)
    )
    held = shares[0] if len(shares) == 1 else f"{shares[0]} to {shares[-1]}"
    narrow = [name for name, each in quantities.items() if _covers_too_little(each, level)]
    biased = [name for name, each in quantities.items() if _is_biased(each)]
    too_few = f", which is too seldom for {listed(narrow)}" if narrow else ""
    bias = "no estimate was notably biased"
    if biased:
        bias = f"{listed(biased)} {'was' if len(biased) == 1 else 'were'} notably biased"
    return (
        f"In {test.trials:,} refits of data simulated from this fit, the {level:.0%} intervals "
        f"from standard errors held the true value {held} of the time{too_few}, and {bias}. "
        "This tests the method on a sample like yours, and not whether the model suits your fish."
    )


def blocks(test: SelfTest, earlier: int) -> Iterator[Block]:
    """Describe a self-test. `earlier` counts the groups that have been shown before this one."""
    which, level = name_and_group(test.fit), test.level
    yield from (Section.TRUST, Heading(f"Self-test: {which}"))
    if test.failed:
        yield Caution(
            f"{test.failed:,} of {test.trials:,} refits did not converge, and are left out."
        )
    if not test.quantities:
        yield Text("No quantity of this fit has a standard error, so none could be tested.")
        return
    yield Text(_sentence(test))
    shown = dict(list(test.quantities.items())[:_MOST_SHOWN])
    rows = [
        [
            name,
            measured(each.truth, each.spread),
            f"{number(each.bias, 2)} ± {number(each.bias_error, 1)}",
            f"{each.coverage:.1%} ± {each.coverage_error:.1%}",
        ]
        for name, each in shown.items()
    ]
    yield TextTable(["", "true value", "bias", "coverage"], rows)
    yield Section.DIAGNOSTICS
    yield picture(
        "self-test" + f"-{earlier + 1}" * (earlier > 0),
        f"The self-test of {which}. A dashed line is the ideal, and a bar is two standard errors "
        "of the simulation each way.",
        {
            "Coverage": partial(plot_recovery, shown, 100 * level, 100 * (1 - level), False),
            "Bias": partial(plot_recovery, shown, 0, 2 * _NOTABLE_BIAS, True),
        },
    )
