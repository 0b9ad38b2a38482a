"""How often the 95% interval of Q10 holds the truth, when sites differ in their water.

The fish are drawn in NumPy, on a thermal clock of its own.
"""

import jax
import numpy as np
from scipy import stats

from ayujax import growth, spectrum
from benchmarks._tools import table
from tests.samples import cohorts

SETS, TRUTH, EACH = 2000, 2.2, 15
EFFECTS = 0.0, 0.05, 0.15
DESIGNS = {"Three sites, 10 to 23 °C": list(cohorts.SITES), "The warmest site alone": ["pond"]}


def rows(rng, design, sites):
    day = cohorts.SAMPLED.repeat(EACH)
    water = {site: cohorts.logger(site) for site in sites}
    thermal = np.concatenate([cohorts.thermal_days(day, *water[site], TRUTH) for site in sites])

    def draw(effect):
        samples = rng.lognormal(0, effect, (SETS, len(thermal) // EACH)).repeat(EACH, axis=1)
        return cohorts.warm_median(thermal) * samples * rng.lognormal(0, 0.2, samples.shape)

    fit = spectrum.fit(
        np.tile(day, len(sites)),
        draw(0)[0],
        curve="von-bertalanffy",
        spectrum="lognormal",
        water=water,
        site=np.repeat(sites, len(day)),
        response=growth.Q10(2.0),
    )

    def trial(mass):
        found = fit.solve(mass=mass)
        return found.parameters["Q10"], found.standard_errors["Q10"], found.degrees_of_freedom

    study = jax.jit(lambda masses: jax.lax.map(trial, masses, batch_size=50))
    for effect in EFFECTS:
        q10, error, freedom = map(np.asarray, study(draw(effect)))
        reach = stats.t.ppf(0.975, freedom) * error / q10
        covered = np.mean(np.abs(np.log(q10 / TRUTH)) < reach)
        median, width = np.nanmedian(q10), np.exp(np.nanmedian(reach))
        interval = f"{median / width:.2f} to {median * width:.2f}"
        lost = int(np.isnan(reach).sum())
        yield [design, f"{effect:.0%}", f"{covered:.1%}", f"{median:.2f}", interval, lost]


def main():
    rng = np.random.default_rng(0)
    header = ["sites", "day effect", "coverage", "median Q10", "typical interval"]
    found = [row for design in DESIGNS.items() for row in rows(rng, *design)]
    print(table([*header, f"no interval, of {SETS:,}"], found))


if __name__ == "__main__":
    main()
