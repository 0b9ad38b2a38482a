"""Looking for a second mode of a posterior, which chains that start near the first would miss."""

from collections.abc import Iterator

import numpy as np

from ayujax._base._text import listed, number
from ayujax.fitting._parameters._links import scattered
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, optimum_of
from ayujax.fitting._solve._search import Minima, Points, coarse_pass

_STARTS = 128
_MOST_RIVALS = 8
_LESSER = np.log(100)  # how far below the main mode another may be, in the log density
_DIP = 2.0  # of the log-likelihood between two modes
_APART = 4.0  # in standard errors


def _rivals(optimum: Optimum) -> Minima:
    """Return the ends of searches that fit nearly as well as the estimate, and lie far from it.

    A user's model is searched from more points than its fit was. Ours keep their own candidates.
    """
    searched, (x, lower, upper, _) = optimum.searched, optimum.point
    if searched.parameters and optimum.spec.is_users:
        starts = Points.within(scattered(optimum.box, x, _STARTS), lower, upper)
        ends = coarse_pass(optimum.problem, starts, 60, 1e-4)
    else:
        ends = searched.candidates.take(searched.candidates.points.group == optimum.group)
    move, curvature = ends.points.x - x, searched.best.curvature[optimum.group]
    is_far = np.sum(move @ curvature * move, axis=1) > _APART**2
    ends = ends.take(is_far & (ends.loss + optimum.log_likelihood < _LESSER))
    return ends.take(np.argsort(ends.loss)[:_MOST_RIVALS])


def _log_prior(priors: Values, values: Values) -> float:
    pairs = [(law, values[name]) for name, law in priors.items() if name in values]
    return sum(float(law.log_prob(v)) if law.support(v) else -np.inf for law, v in pairs)


def other_modes(fit: Fit, priors: Values) -> Iterator[str]:
    """Yield a warning if a dip parts the estimate from a point that is nearly as probable."""
    optimum = optimum_of(fit)
    problem, start = optimum.problem, optimum.point.x
    phases = {parameter.name for parameter in optimum.spec.parameters() if parameter.period}
    for x in _rivals(optimum).points.x:
        line = start + np.linspace(0, 1, 16)[:, None] * (x - start)
        loss = problem.loss(line, np.zeros(len(line), np.intp))
        if (loss < max(loss[0], loss[-1]) + _DIP).all():
            continue
        there = {name: value.item() for name, value in problem.quantities(x[None]).items()}
        here = {name: optimum.values[name] for name in there if name in optimum.values}
        there = {name: here[name] if name in phases else there[name] for name in here}
        deficit = loss[-1] - loss[0] + _log_prior(priors, here) - _log_prior(priors, there)
        apart = [
            f"{name} = {number(there[name])}"
            for name, value in fit.parameters.items()
            if abs(there.get(name, value) - value) > _APART * fit.standard_errors[name] > 0
        ]
        if apart and deficit < _LESSER:
            yield (
                f"The search saw another mode, near {listed(apart)}, that fits about as well or "
                "better. Chains seldom cross between modes, so the draws may leave it out or give "
                "it the wrong weight. Choose one mode by bounds or priors, or sample each apart."
            )
            return
