"""The harvest scheme in Numba, on the paper's grid, with its shortcuts for γ = 2 and κ = 1.

Nothing here imports JAX, so that a new process pays only for Numba.
"""

import math

import numba
import numpy as np
from numba.extending import intrinsic

STEPS, LEVELS, DT, CATCH, D, K = 12_000, 100, 0.01, 40.0, 1e-4, 2e-3
OPTIONS = {"fastmath": True, "error_model": "numpy", "cache": True, "nogil": True}


def weights():
    t = np.linspace(61, 181, STEPS + 1)
    return 8.36 * 6.83 / (1 + (1 / 0.199 - 1) * np.exp(-0.027 * t - 6.39e-4 * t**2 / 2))


@numba.njit(**OPTIONS)
def plain(eta, psi, weights):
    """The loop as it is usually written. The C library's power keeps it from vectorising."""
    p, final = psi + 1, weights[-1] * CATCH * LEVELS
    V, g = np.zeros(LEVELS + 1), (np.arange(LEVELS + 1) / LEVELS) ** p
    for i in range(STEPS - 1, -1, -1):
        for j in range(LEVELS, 0, -1):
            slope = eta * final / p * g[j] ** (1 / p - 1)
            gain, down = V[j - 1] - V[j] + CATCH * weights[i], g[j - 1] - g[j]
            theta = min(max((gain + slope * down) / (2 * K * (V[j] + slope * g[j])), 0.0), 1.0)
            risk = D + K * theta * theta
            V[j] += DT * (theta * gain - risk * V[j])
            g[j] += DT * (theta * down - risk * g[j])
    return V[LEVELS] + eta * final * g[LEVELS] ** (1 / p)


def reinterpreted(target):
    @intrinsic
    def cast(_, value):
        return target(value), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return cast


as_bits, as_float = reinterpreted(numba.int64), reinterpreted(numba.float64)
LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(9))[::-1]
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13))[::-1]


@numba.njit(inline="always", **OPTIONS)
def horner(coefficients, x):
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@numba.njit(inline="always", **OPTIONS)
def log(x):
    exponent = (as_bits(x) - 0x3FE6A09E667F3BCD) >> 52
    mantissa = as_float(as_bits(x) - (exponent << 52))
    s = (mantissa - 1) / (mantissa + 1)
    return np.int32(exponent) * math.log(2) + s * horner(LOG_SERIES, s * s)


@numba.njit(inline="always", **OPTIONS)
def exp(x):
    doublings = np.floor(x * (1 / math.log(2)) + 0.5)
    scale = as_float((np.int64(np.int32(doublings)) + 1023) << 52)
    return horner(EXP_SERIES, x - doublings * math.log(2)) * scale


@numba.njit(**OPTIONS)
def vectorised(eta, psi, weights):
    """Short loops over whole vectors, with a logarithm and an exponential written to vectorise."""
    cells = 112
    p, final = psi + 1, weights[-1] * CATCH * LEVELS
    V, g = np.zeros(cells + 1), (np.arange(cells + 1) / LEVELS) ** p
    slope, gain, down = np.empty(cells), np.empty(cells), np.empty(cells)
    for i in range(STEPS - 1, -1, -1):
        prize = CATCH * weights[i]
        for j in range(cells):
            slope[j] = (1 / p - 1) * log(g[j + 1])
        for j in range(cells):
            slope[j] = eta * final / p * exp(slope[j])
        for j in range(cells):
            gain[j], down[j] = V[j] - V[j + 1] + prize, g[j] - g[j + 1]
        for j in range(cells):
            best = (gain[j] + slope[j] * down[j]) / (2 * K * (V[j + 1] + slope[j] * g[j + 1]))
            theta = min(max(best, 0.0), 1.0)
            risk = D + K * theta * theta
            V[j + 1] += DT * (theta * gain[j] - risk * V[j + 1])
            g[j + 1] += DT * (theta * down[j] - risk * g[j + 1])
    return V[LEVELS] + eta * final * g[LEVELS] ** (1 / p)
