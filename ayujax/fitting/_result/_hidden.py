"""Quantities that a search needs, and that its fit need not report."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ayujax.fitting._result._optimum import Optimum


def without(optimum: Optimum, names: Collection[str]) -> Optimum:
    """The same optimum, whose fit will not list these."""
    kept = [i for i, name in enumerate(optimum.estimated) if name not in names]
    return dataclasses.replace(
        optimum,
        estimated=[optimum.estimated[i] for i in kept],
        errors={name: error for name, error in optimum.errors.items() if name not in names},
        covariance=optimum.covariance[np.ix_(kept, kept)],
    )
