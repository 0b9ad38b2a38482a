"""How the mean number of bursts in a day depends on the time step."""

from ayujax import migration, published
from benchmarks._tools import table


def main():
    bridge, rows = published.model("nagara-2023"), []
    for steps in (100, 1000, 10_000, 40_000):
        run = migration.simulate(
            bridge, key=0, paths=50_000, steps=steps, bursts=True, progress=False
        )
        count = run.bursts.count
        rows.append([f"{steps:,}", f"{count.mean:.3f}", f"{count.standard_error:.3f}"])
    print(table(["steps", "bursts a day", "standard error"], rows))


if __name__ == "__main__":
    main()
