"""Four NUTS chains of von Bertalanffy on the 9,223 sablefish females."""

import jax

jax.config.update("jax_num_cpu_devices", 4)  # so that the baseline's chains run in parallel too

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402

from ayujax import fitting, growth  # noqa: E402
from benchmarks._tools import once, table  # noqa: E402
from tests import data  # noqa: E402


def main():
    age, mass = data.mass_at_age("female")
    fit = growth.fit(age, mass)
    priors, found = fitting.default_priors(fit), []

    def row_by_row():
        top, K, m0, sigma = (
            numpyro.sample(n, priors[n]) for n in ("asymptote", "K", "m0", "sigma")
        )
        root = jnp.cbrt(top) + (jnp.cbrt(m0) - jnp.cbrt(top)) * jnp.exp(-K * (age - age.min()))
        numpyro.sample(
            "mass", numpyro.distributions.Normal(3 * jnp.log(root), sigma), obs=np.log(mass)
        )

    first, seconds = (
        once(lambda: found.append(fitting.posterior(fit, progress=False))) for _ in range(2)
    )
    ours = found[1]
    rows = [
        [
            "ayujax",
            seconds,
            first - seconds,
            min(ours.ess.values()),
            max(ours.r_hat.values()),
            ours.divergences,
        ]
    ]
    start = init_to_value(values={name: np.median(ours.values[name]) for name in priors})
    for name, dense in (("Row-by-row NumPyro", False), ("The same with a dense mass matrix", True)):

        def run(draws, dense=dense):
            kernel = NUTS(row_by_row, dense_mass=dense, init_strategy=start)
            mcmc = MCMC(
                kernel, num_warmup=draws, num_samples=draws, num_chains=4, progress_bar=False
            )
            mcmc.run(jax.random.key(0))
            found.append(mcmc)
            return mcmc.get_samples(group_by_chain=True)

        run(4)
        compiling = once(lambda: run(5))  # NumPyro compiles again at every run
        seconds, summary = (
            once(lambda: run(1000)) - compiling,
            numpyro.diagnostics.summary(found[-1].get_samples(True)).values(),
        )
        diverged = int(found[-1].get_extra_fields()["diverging"].sum())
        rows.append(
            [
                name,
                seconds,
                compiling,
                float(min(s["n_eff"] for s in summary)),
                float(max(s["r_hat"] for s in summary)),
                diverged,
            ]
        )
    rate = rows[0][3] / rows[0][1]
    rows = [
        [n, s, c, f"{ess / s:,.0f}", f"{rate * s / ess:.3g}x", f"{r:.3f}", d]
        for n, s, c, ess, r, d in rows
    ]
    print(
        table(
            [
                "",
                "seconds",
                "compile (s)",
                "effective draws a second",
                "ayujax is faster by",
                "R-hat",
                "divergences",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
