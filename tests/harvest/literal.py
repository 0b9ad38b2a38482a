"""Equations (35) to (40) of the paper as printed, with quadrature over the weight, in NumPy."""

import numpy as np
from scipy import stats


def mean_weight(t):
    return 8.36 * 6.83 / (1 + (1 / 0.199 - 1) * np.exp(-0.027 * t - 6.39e-4 * t**2 / 2))


def literal(eta, psi, *, start=61.0, end=181.0, levels=100, steps=12_000, nodes=128, search=False):
    """Φ, G and the effort at the start, by stock. `search` maximises over a grid of efforts."""
    d, k, h, dt, p = 1e-4, 2e-3, 40.0, (end - start) / steps, psi + 1
    w = stats.gamma.ppf((np.arange(nodes) + 0.5) / nodes, 8.36)
    w, x = w / w.mean() * mean_weight(end), h * np.arange(levels + 1)
    phi, g = eta * mean_weight(end) * x, np.outer(x, w) ** p / p
    efforts = np.linspace(0, 1, 1001)[:, None]
    for i in range(steps - 1, -1, -1):
        inverse = (p * g) ** (1 / p)
        G, slope = inverse.mean(axis=1), inverse[1:] / (p * g[1:])
        down, gone = g[:-1] - g[1:], g[0] - g[1:]
        A = phi[:-1] - phi[1:] + h * mean_weight(start + i * dt)
        A += eta * ((slope * down).mean(axis=1) - (G[:-1] - G[1:]))
        B = phi[0] - phi[1:] + eta * ((slope * gone).mean(axis=1) - (G[0] - G[1:]))
        if search:
            theta = efforts[np.argmax(efforts * A + k * efforts**2 * B, axis=0), 0]
        else:
            theta = np.clip(A / (-2 * k * np.minimum(B, -1e-12)), 0, 1)
        risk = d + k * theta**2
        phi[1:] += dt * (theta * A + risk * B)
        g[1:] += dt * (theta[:, None] * down + risk[:, None] * gone)
    return phi, ((p * g) ** (1 / p)).mean(axis=1), np.append(0, theta)
