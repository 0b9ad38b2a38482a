"""The error of a day's total when fish are counted for part of each hour, on the 2023 bridge."""

from ayujax import migration, published
from benchmarks._tools import table


def main():
    bridge, options = published.model("nagara-2023"), {"key": 0, "daylight": 868, "paths": 100_000}
    many, few = (migration.partial_count_error(bridge, total=n, **options) for n in (None, 20))
    rows = [
        [m, f"{rms:.0%}", f"{low:+.0%} to {high:+.0%}", f"{sparse:.0%}"]
        for (m, rms, _, low, high), sparse in zip(zip(*many, strict=True), few.rms, strict=True)
    ]
    print(table(["minutes an hour", "RMS error", "90% of days", "RMS error with 20 fish"], rows))


if __name__ == "__main__":
    main()
