"""Seconds to add 10,000 rows to fits of more and more rows: python benchmarks/update_speed.py"""

import timeit
from functools import partial

from update_accuracy import FORMULA, simulate

import spvmp

N_GROUPS, BATCH = 1000, 10_000


def main() -> None:
    print("| Family | Rows already seen | Update | Fit of all the rows |")
    print("|---|---|---|---|")
    for family in "gaussian", "logistic":
        for size in 100, 1000, 3000:
            data = simulate(family, N_GROUPS, size + BATCH // N_GROUPS, 1.0, 0)
            first = spvmp.fit(FORMULA, data[data.visit < size], family)
            calls = partial(first.update, data[data.visit >= size]), partial(spvmp.fit, FORMULA, data, family)
            update, whole = (min(timeit.repeat(call, number=1, repeat=2)) for call in calls)
            print(f"| {family} | {first.n_obs:,} | {update:.2f} s | {whole:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
