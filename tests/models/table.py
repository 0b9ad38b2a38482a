"""Every public name: a row of calls to put through JAX's transformations, or the reason for none.

To add a model, add one line to ROWS. To add a method, add one line to its family's calls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ayujax import distributions as d
from ayujax import (
    growth,
    harvest,
    lengths,
    migration,
    montecarlo,
    published,
    spectrum,
    stochastic,
    tags,
)


@dataclass(frozen=True)
class Row:
    """
    Attributes:
        build: Makes the model, or the pytree of models and numbers that the calls take.
        calls: By public member, or one call for a function. Each gives a pytree of arrays.
        eager_only: Why it cannot be transformed, if it cannot.
        implicit: Its draws are differentiated at fixed quantiles, not at fixed random bits, so
            finite differences do not apply.
        unchecked: The paths of leaves that no constructor checks, and so none makes NaN.
    """

    build: Callable[[], Any]
    calls: dict[str, Callable[[Any], Any]] | Callable[[Any], Any]
    eager_only: str = ""
    implicit: bool = False
    unchecked: tuple[str, ...] = ()

    def __call__(self, model):
        calls = self.calls if isinstance(self.calls, dict) else {"": self.calls}
        return {name: call(model) for name, call in calls.items()}


def members(*attributes, **arguments):
    """Calls that read these attributes, and call these methods with one argument each."""
    return {
        **{name: lambda m, name=name: getattr(m, name) for name in attributes},
        **{name: lambda m, name=name, x=x: getattr(m, name)(x) for name, x in arguments.items()},
    }


def of(*values):
    return np.array(values, float)


AGES, DAYS, TIMES, SIZES = of(1.5, 4), of(20, 90), of(0.2, 0.7), of(4, 9)
FEW = {"key": 0, "paths": 4}

CURVE = members("asymptote", "inflection", __call__=AGES, rate=AGES, age_at=of(30, 50))
SHARE = CURVE | members(__call__=DAYS, rate=DAYS, age_at=of(0.3, 0.8))
PUTTER = CURVE | members("p", "q")
POINT = members("mean", "cv", "std", "skewness", "tail_index", cdf=SIZES, share_above=SIZES)
POINT |= members(quantile=TIMES, moment=of(0.5, 2)) | {"sample": lambda m: m.sample(**FEW)}
POINT |= {"to_numpyro": lambda m: m.to_numpyro().cdf(SIZES)}
LAW = POINT | members(density=SIZES, log_density=SIZES)
COHORT = members(mean=DAYS, std=DAYS, cv=DAYS, skewness=DAYS, eggs=DAYS)
COHORT |= {"sample_paths": lambda m: m.sample_paths(DAYS, **FEW)}
SPECTRUM = COHORT | members(share=DAYS) | {"weight": lambda m: m.weight(DAYS).cdf(30.0)}
SPECTRUM |= {"length": lambda m: m.length(DAYS, growth.LengthWeight(0.0054, 3.19)).std}
JACOBI = COHORT | {"length_moments": lambda m: m.length_moments(DAYS, 2)}
JACOBI |= {"weight": lambda m: m.weight(DAYS).cdf(30.0)}
JACOBI |= {"sample_lengths": lambda m: m.sample_lengths(DAYS, **FEW)}
DIFFUSION = members(mean=TIMES, variance=TIMES, std=TIMES, cumulants=TIMES, moments=TIMES)
DIFFUSION |= {
    "mgf": lambda m: m.mgf(-3.0, TIMES),
    "std": lambda m: m.std(TIMES, since=0.1, x=of(0, 0.02)),
}
BRIDGE = DIFFUSION | {"for_day": lambda m: m.for_day(1000, 720, scaling="total").a}
BRIDGE |= {"normalised": lambda m: m.normalised(1000).sigma}
INDIVIDUAL = members(mean=AGES, std=AGES, negative_chance=AGES)
INDIVIDUAL |= {"moment": lambda m: m.moment(AGES, 3)}
PATH = {"integral": lambda p: p.integral(), "maximum": lambda p: p.maximum()}
PATH |= {"first_passage": lambda p: 1.0 * (jax.lax.stop_gradient(p).first_passage(3.0) < 2)}


class Logistic(growth.RateCurve):
    r: jax.Array
    top: jax.Array

    def growth_rate(self, age, size):
        return self.r * size * (1 - size / self.top)


def cohort(law=None):
    return spectrum.SizeSpectrum(law or d.LogNormal(60.0, 0.3), spectrum.LogisticShare(0.1, 0.03))


def fish(environment=None, law=None):
    law = law or d.LogNormal(100.0, 0.3)
    options = {"alpha": 0.3, "reveal": 0.5, "t0": -0.2, "measurement": 0.02}
    return stochastic.IndividualGrowth(law, environment=environment, **options)


def bridge():
    return published.model("nagara-2023")


def rising_source(t):
    return 0.06 * (1 + t)


def logarithmic(biomass):
    return jnp.log1p(biomass)


def exponential(utility):
    return jnp.expm1(utility)


def fishery():
    return harvest.Fishery(cohort(), end=65.0, stock=210.0, kappa=0.7, dt=0.4, levels=7)


def policy():
    grid = np.outer([1, 0.9, 0.7], [0.1, 0.3, 0.4, 0.45])
    tables = dict.fromkeys(["value", "effort", "terminal_biomass", "catch"], grid)
    return harvest.Policy(times=of(61, 63, 65), stocks=of(0, 50, 100, 150), **tables)


def bounds(pair):
    found = [spectrum.worst_case(c, "lower", epsilon=0.1) for c in pair]
    return [(w.mean(DAYS), w.eta, w.delta, w.penalised, w.spectrum.mean(DAYS)) for w in found]


def under(environment):
    model = fish(environment)
    return model.mean(AGES), stochastic.sample_paths(model, AGES, **FEW)


def solved(pair):
    utility, stock = pair
    return harvest.solve(stock, eta=0.6, utility=utility, times=2).opening


def solution(model):
    found = stochastic.solution(model, AGES, final=120.0, **FEW)
    return found.weight, found.increments, found.z, found.z_environment, found.jump(0.1)


def own_simulator(rate):
    def one_path(key):
        return jnp.exp(rate * jax.random.uniform(key, dtype=np.float32))

    return with_error(montecarlo.estimate(one_path, **FEW))


def with_error(run):
    return run.mean, run.standard_error


def functionals(path):
    return path.integral(), path.maximum()


def season(stock):
    found = harvest.simulate(stock, harvest.ConstantEffort(0.3), key=0, paths=64)
    return found.catch.mean, found.stock.mean


PLAIN = "It runs on the host and returns plain numbers."
# fmt: off
ROWS = {
    "growth.VonBertalanffy": Row(lambda: growth.VonBertalanffy(Linf=80, K=0.3, t0=-0.5), CURVE | members("L0")),
    "growth.Gompertz": Row(lambda: growth.Gompertz(Linf=80, K=0.3, ti=2), CURVE),
    "growth.Logistic": Row(lambda: growth.Logistic(Linf=80, K=0.3, ti=3), CURVE),
    "growth.Richards": Row(lambda: growth.Richards(Linf=80, K=0.3, ti=3, d=2.5), CURVE),
    "growth.Somers": Row(lambda: growth.Somers(Linf=80, K=0.3, t0=-0.5, C=0.6, ts=0.2), CURVE),
    "growth.Schnute": Row(lambda: growth.Schnute(L1=10, L2=70, a=0.3, b=0.4, t1=1, t2=10), CURVE),
    "growth.Putter": Row(lambda: growth.Putter.preset("von-bertalanffy", p=3, q=0.7, m0=2), PUTTER),
    "growth.RateCurve": Row(lambda: Logistic(r=0.9, top=80.0, m0=6.0, age0=0.5), CURVE | {"growth_rate": lambda m: m.growth_rate(1.0, 9.0)}),
    "growth.Forced": Row(lambda: growth.Forced(growth.Gompertz(Linf=80, K=0.5, ti=2), of(-1, 2.1, 9), of(12, 19, 8), growth.Q10(2.0)), CURVE),
    "growth.Cardinal": Row(lambda: (growth.Cardinal(2, 17, 24), growth.DegreeDays(3), growth.Q10(2)), lambda responses: [f(SIZES) for f in responses]),
    "growth.LengthWeight": Row(lambda: growth.LengthWeight(0.01, 2.9), members(__call__=SIZES, length_at=SIZES)),
    "distributions.Constant": Row(lambda: d.Constant(5.0), POINT),
    "distributions.Gamma": Row(lambda: d.Gamma(6.2, 1.1), LAW),
    "distributions.InverseGamma": Row(lambda: d.InverseGamma(6.2, 30.0), LAW),
    "distributions.LogNormal": Row(lambda: d.LogNormal(5.0, 0.4), LAW),
    "distributions.Weibull": Row(lambda: d.Weibull(4.5, 7.0), LAW),
    "distributions.Frechet": Row(lambda: d.Frechet(4.5, 7.0), LAW),
    "distributions.TruncatedGumbel": Row(lambda: d.TruncatedGumbel(1.0, 2.0), LAW),
    "spectrum.BertalanffyShare": Row(lambda: spectrum.BertalanffyShare(0.02, 0.04), SHARE),
    "spectrum.LogisticShare": Row(lambda: spectrum.LogisticShare(0.02, 0.01, 6e-4), SHARE),
    "spectrum.SizeSpectrum": Row(cohort, SPECTRUM),
    "spectrum.JacobiSpectrum": Row(lambda: spectrum.JacobiSpectrum(d.LogNormal(60.0, 0.3), f0=0.01, r=0.03, sigma=0.02), JACOBI, implicit=True),
    "spectrum.under": Row(lambda: (spectrum.SizeSpectrum(d.LogNormal(60.0, 0.3), growth.Forced(cohort().curve, of(-1, 120), of(8, 12), growth.Q10(2.0))), of(11, 17)), lambda pair: spectrum.under(pair[0], of(0, 100), pair[1]).mean(DAYS)),
    "spectrum.worst_case": Row(lambda: (cohort(d.Gamma(6.0, 16.0)), cohort()), bounds),
    "stochastic.IndividualGrowth": Row(lambda: fish(law=d.Weibull(3.0, 100.0)), INDIVIDUAL),
    "stochastic.Brownian": Row(lambda: stochastic.Brownian(0.15, negative="signed"), under),
    "stochastic.GammaProcess": Row(lambda: stochastic.GammaProcess(3, 0.06), under, implicit=True),
    "stochastic.CompoundPoisson": Row(lambda: stochastic.CompoundPoisson(2, 0.1), under, implicit=True),
    "stochastic.Subordinator": Row(lambda: stochastic.Subordinator([0.05, 0.2], [2.0, 0.5]), lambda jumps: fish(jumps).mean(AGES)),
    "stochastic.sample_paths": Row(fish, lambda m: stochastic.sample_paths(m, AGES, final=120.0, **FEW)),
    "stochastic.expectation": Row(fish, lambda m: stochastic.expectation(m, jnp.sqrt, AGES, **FEW)),
    "stochastic.solution": Row(fish, solution),
    "stochastic.forecast": Row(fish, lambda m: stochastic.forecast(m, AGES, [7.0, 35.0], 6.0), PLAIN),
    "migration.OneSidedClock": Row(lambda: migration.OneSidedClock(1.6), {"__call__": lambda c: (c(TIMES), migration.CIRBridge(a=0.06, sigma=0.6, clock=c).std(TIMES))}),
    "migration.TwoSidedClock": Row(lambda: migration.TwoSidedClock(0.38), members(__call__=TIMES)),
    "migration.CIRBridge": Row(bridge, BRIDGE),
    "migration.CIRBridge, with a function": Row(lambda: migration.CIRBridge(a=rising_source, sigma=0.6, clock=bridge().clock), members(std=TIMES)),
    "migration.CIRProcess": Row(lambda: migration.CIRProcess(a=1.0, r=0.7, sigma=1.5, x0=0.4), DIFFUSION),
    "migration.Passage": Row(lambda: migration.Passage(season=of(0, 2, 3, 1), rhythm=of(0.5, -0.3), days=9.0, shape=0.8, memory=6.0), {"mean": lambda m: m.mean(of(1.3, 4.6)), "process": lambda m: m.process().std(TIMES)}),
    "migration.sample_paths": Row(bridge, lambda m: migration.sample_paths(m, steps=3, **FEW), implicit=True),
    "migration.expectation": Row(bridge, lambda m: migration.expectation(m, jnp.square, steps=3, **FEW), implicit=True),
    "migration.simulate": Row(bridge, lambda m: migration.simulate(m, steps=3, **FEW).std, PLAIN),
    "migration.simulate_counts": Row(bridge, lambda m: migration.simulate_counts(m, [9], key=0, steps=9).counts, PLAIN),
    "migration.partial_count_error": Row(bridge, lambda m: migration.partial_count_error(m, daylight=60, **FEW).rms, PLAIN),
    "migration.estimate": Row(bridge, lambda m: with_error(migration.estimate(m, functionals, steps=3, **FEW)), implicit=True),
    "stochastic.estimate": Row(fish, lambda m: with_error(stochastic.estimate(m, functionals, AGES, **FEW))),
    "tags.Fabens": Row(lambda: tags.Fabens(60, 0.3), {"increment": lambda m: m.increment(SIZES, AGES)}),
    "tags.Francis": Row(lambda: tags.Francis(9, 6, alpha=20, beta=40, u=0.5, w=0.3), members("Linf", "K") | {"increment": lambda m: m.increment(SIZES, TIMES, AGES)}),
    "tags.RandomAsymptote": Row(lambda: tags.RandomAsymptote(60, 0.3, Linf_sd=4, measurement=1, age_median=2, age_spread=0.4), members(__call__=AGES) | {"increment": lambda m: m.increment(SIZES, AGES)}),
    "lengths.YearClasses": Row(lambda: lengths.YearClasses(60, 0.5, birth=0.3, cv=0.1, birth_spread=0.1, Z=1, L50=10, L95=20, C=0.5, ts=0.4), members(__call__=AGES) | {"shares": lambda m: m.shares(TIMES, of(5, 25, 40, 60))}),
    "montecarlo.estimate": Row(lambda: np.array(0.7), own_simulator),
    "montecarlo.normal": Row(lambda: np.array(0.7), lambda sd: sd * montecarlo.normal(0, 3, 2)),
    "montecarlo.uniform": Row(lambda: np.array(0.7), lambda top: top * montecarlo.uniform(0, 3, 2)),
    "montecarlo.Path": Row(lambda: montecarlo.Path(of(0, 1, 3), of(1, 4, 2)), PATH),
    "harvest.Fishery": Row(fishery, members("busiest")),
    "harvest.Policy": Row(policy, members("opening") | {"__call__": lambda p: p(62.1, of(20, 120))}, unchecked=(".times", ".stocks")),
    "harvest.ConstantEffort": Row(lambda: harvest.ConstantEffort(0.3, 70.0), {"__call__": lambda e: e(of(62, 80), 9.0)}),
    "harvest.solve": Row(lambda: (harvest.PowerUtility(1.5), fishery()), solved),
    "harvest.ExponentialUtility": Row(lambda: (harvest.ExponentialUtility(1e-4, nodes=3), fishery()), solved),
    "harvest.CustomUtility": Row(lambda: (harvest.CustomUtility(logarithmic, exponential, nodes=3), fishery()), solved),
    "harvest.evaluate": Row(lambda: (harvest.ConstantEffort(0.3, 64.1, start=61.5), fishery()), lambda pair: harvest.evaluate(pair[1], pair[0], eta=0.6, psi=1.5)),
    "harvest.simulate": Row(fishery, season, PLAIN),
    "harvest.trade_off": Row(fishery, lambda f: harvest.trade_off(f, 0.6), PLAIN),
}

# A call, an input that it takes, and inputs that it refuses. Under a transformation those must give
# NaN or infinity. The rows above show that a NaN in any parameter then reaches every result.
OUT_OF_RANGE = {
    "a lower limit": (lambda beta: d.Gamma(8.0, beta).mean, 10.0, 0.0, -1.0, np.inf),
    "an upper limit": (lambda f0: spectrum.BertalanffyShare(f0, 0.04)(DAYS), 0.1, 1.0, 1.5, -0.1),
    "a declared field": (lambda K: growth.VonBertalanffy(Linf=80, K=K, t0=0)(AGES), 0.3, -0.3),
    "a sum of rates": (lambda r: spectrum.LogisticShare(0.1, r)(DAYS), 0.03, 0.0),
    "exponents out of order": (lambda b: growth.Putter(a=0.5, b=b, m0=1, rate0=1, damping=0.5).asymptote, 1.0, 0.4),
    "a negative anabolism": (lambda p: growth.Putter(a=0.5, b=1, m0=2, p=p, q=0.5).rate0, 1.0, -1.0),
    "an age with no temperature": (lambda age: growth.Forced(spectrum.LogisticShare(0.1, 0.03), of(0, 9), of(8, 12), growth.Q10(2.0))(age), 9.0, 9.1, -0.1),
    "an optimum below the middle": (lambda best: growth.Cardinal(2, best, 24)(SIZES), 17.0, 12.0, 24.0),
    "a size to reach": (lambda size: spectrum.LogisticShare(0.1, 0.03).age_at(size), 0.5, -1.0),
    "a length": (lambda a: growth.LengthWeight(a, 3.0)(SIZES), 0.01, -0.01),
    "a probability": (lambda p: d.LogNormal(5.0, 0.4).quantile(p), 0.5, -0.1, 1.1),
    "a curve with no asymptote": (lambda q: spectrum.SizeSpectrum(d.LogNormal(60.0, 0.3), growth.Putter(a=0.5, b=1, m0=1, p=1, q=q)).share(2.0), 0.5, 0.0),
    "a time before the start": (lambda t: spectrum.JacobiSpectrum(d.Constant(1.0), f0=0.01, r=0.03, sigma=0.02).mean(t), 9.0, -1.0),
    "an aversion below the scale": (lambda eta: spectrum.worst_case(cohort(d.Gamma(6.0, 16.0)), "upper", eta=eta).spectrum.mean(100.0), 30.0, 10.0, -1.0),
    "an upper bound of a heavy tail": (lambda e: spectrum.worst_case(cohort(d.InverseGamma(8.0, 700.0)), "upper", epsilon=e).spectrum.mean(100.0), 0.0, 0.1, -0.1),
    "a loss of the whole mean": (lambda delta: spectrum.worst_case(cohort(d.Gamma(6.0, 16.0)), "lower", delta=delta).mean(100.0), 0.1, 1.0, -0.1),
    "a law with no mean": (lambda alpha: stochastic.sample_paths(fish(law=d.Frechet(alpha, 100.0)), AGES, **FEW), 4.0, 0.9),
    "ages out of order": (lambda age: stochastic.sample_paths(fish(), [2.0, age], **FEW), 3.0, 1.0),
    "an impossible final weight": (lambda final: stochastic.sample_paths(fish(), AGES, final=final, **FEW), 120.0, 5000.0, -1.0),
    "a time after sunset": (lambda t: bridge().mean(t), 0.5, 1.5, -0.5),
    "a forecast of the past": (lambda since: bridge().mean(0.5, since=since, x=0.1), 0.2, 0.7),
    "a utility's power": (lambda psi: harvest.PowerUtility(psi).psi, 0.5, -1.0),
    "a floor below no fish": (lambda floor: harvest.ConstantEffort(0.3, floor=floor)(62.0, 9.0), 5.0, -1.0),
    "a flat utility": (lambda psi: harvest.ExponentialUtility(psi).psi, 0.5, 0.0),
}

FIT = "A fit works on concrete data, in float64, and returns plain numbers."
NO_ROW = {
    "growth.GrowthCurve distributions.Distribution spectrum.Cohort": "Abstract: see its subclasses.",
    "growth.Q10 growth.DegreeDays growth.Cardinal.__call__": "It is called in the row of growth.Cardinal.",
    "growth.Putter.preset": "A constructor, which builds its row.",
    "montecarlo.Estimate": "A result, in the row of montecarlo.estimate.",
    "harvest.PowerUtility": "It is differentiated in the row of harvest.solve.",
    "harvest.eta_for harvest.solve_draws harvest.advise harvest.best_rule harvest.sensitivity": "A loop on the host over harvest.solve.",
    "harvest.Stock harvest.Fishery.warnings harvest.Fishery.assumptions": "Plain numbers and words, on the host.",
    "distributions.Constant.density distributions.Constant.log_density": "It has none, and says so.",
    "migration.CIRBridge.regime migration.CIRProcess.regime": "It gives a word.",
    "migration.Passage.counts": "Whole fish, in NumPy.",
    "migration.DailyCounts migration.daily_counts": "Observed counts, in NumPy.",
    "migration.Bursts": "It has no derivative. tests/migration/test_bursts.py puts it under jit and vmap.",
    "growth.MODELS published.names published.model published.citation published.survey": "A list, or a look-up in one.",
    "growth.fit growth.compare growth.fit_length_weight growth.screen growth.sigmoid_test growth.exponent_map": FIT,
    "spectrum.fit spectrum.compare stochastic.fit stochastic.compare migration.fit migration.compare migration.run": FIT,
    "fitting.calibrate fitting.compare_groups fitting.average fitting.intervals fitting.bootstrap fitting.posterior": FIT,
    "fitting.fit fitting.mixed fitting.refit fitting.share fitting.residuals fitting.preferred": FIT,
    "tags.fit tags.compare lengths.fit lengths.compare": FIT,
    "spectrum.seasons": "Calendar dates, in NumPy.",
    "fitting.solve fitting.Solution": "tests/fitting/test_solve.py puts them through every transformation.",
    "fitting.Concern": "A finding about a fit, which holds no arrays.",
    "fitting.Fit fitting.Draws fitting.Posterior": "The result of a fit. Its model has a row.",
    "fitting.default_priors fitting.numpyro_model": "It is made from a fit, for NumPyro.",
    "fitting.save fitting.load tables.read tables.Table tables.Number tables.Time tables.Label": "It reads or writes files.",
    "report.plot_* report.write": "It draws a figure, or writes a report.",
}
# fmt: on
