"""Fisheries simulated fish by fish, with none of the fitted model's approximations."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fishery:
    """Each fish has its own birth date, asymptote and K, and each haul favours some lengths."""

    Linf: float = 80.0
    K: float = 0.5
    birth: float = 0.3
    C: float = 0.0
    M: float = 0.9
    F: float = 0.0  # which acts only on the lengths that the gear keeps
    L50: float = 20.0
    dates: int = 12
    years: float = 2.0
    first: float = 0.05
    fish: int = 400
    haul: float = 0.4
    classes: int = 40
    Linf_cv: float = 0.06
    K_cv: float = 0.04

    def length(self, born, time, Linf, K):
        def seasonal(t):
            return t + self.C * np.sin(2 * np.pi * (t - 0.5)) / (2 * np.pi)

        return Linf * -np.expm1(-K * np.maximum(seasonal(time) - seasonal(born), 0))

    def kept(self, length):
        return 1 / (1 + np.exp(-(length - self.L50) / (0.02 * self.Linf)))

    def _haul(self, rng, time, recruits):
        years = np.arange(self.classes) - self.classes + 1
        years += int(np.ceil(self.years)) if self.classes > 1 else 0
        age = time - years - self.birth
        numbers = recruits * np.exp(-self.M * np.maximum(age, 0)) * (age > -0.3)
        count = 30 * self.fish
        born = rng.choice(years, count, p=numbers / numbers.sum()) + rng.normal(
            self.birth, 0.06, count
        )
        Linf = self.Linf * rng.lognormal(-(self.Linf_cv**2) / 2, self.Linf_cv, count)
        K = self.K * rng.lognormal(0, self.K_cv, count)
        length = self.length(born, time, Linf, K)
        entered = born - np.log1p(-np.minimum(self.L50 / Linf, 0.99)) / K
        chance = self.kept(length) * np.exp(-self.F * np.maximum(time - entered, 0)) * (length > 1)
        waves = np.cos(np.pi * np.arange(1, 7) * length[:, None] / self.Linf + rng.uniform(0, 7, 6))
        chance *= np.exp(self.haul * waves @ rng.normal(size=6) / np.sqrt(3))
        return rng.choice(length, self.fish, p=chance / chance.sum())

    def sample(self, seed):
        """Times in years, and lengths to the nearest whole number."""
        rng = np.random.default_rng(seed)
        recruits = rng.lognormal(0, 0.5, self.classes)
        times = self.first + self.years * np.arange(self.dates) / self.dates
        lengths = [self._haul(rng, time, recruits) for time in times]
        return 2020 + times.repeat(self.fish), np.concatenate(lengths).round()


AYU = Fishery(Linf=220, K=2.5, birth=0.05, L50=0, dates=8, years=0.55, first=0.3, classes=1)
SHORT = Fishery(dates=8, years=1.6)
UNLIKE = Fishery(M=0.7, F=0.7, dates=12, years=1, fish=1000, haul=0, Linf_cv=0.1, K_cv=0.1)
