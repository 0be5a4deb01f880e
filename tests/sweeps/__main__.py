"""Run the sweeps, print their table, and fail on a wrong answer or on more than 1% missed."""

import argparse
import functools
import multiprocessing
import re
import sys

from sweeps import (
    covariances,
    eigen,
    factorizations,
    inexact,
    least_squares,
    models,
    outcomes,
    ties,
)

PARTS = eigen, factorizations, ties, inexact, least_squares, models, covariances
SETTINGS = [setting for part in PARTS for setting in part.SETTINGS]


def run(seeds, count, setting):
    return list(setting.run(seeds, count))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seed", type=int, nargs="+", default=0, help="several share their programs"
    )
    parser.add_argument("--count", type=int, default=4, help="draws from each family per program")
    parser.add_argument("--only", default="", help="a pattern, such as 'eigsh float32 sparse'")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    chosen = [s for s in SETTINGS if re.search(options.only, " ".join(map(str, s)))]
    found, task = [], functools.partial(run, options.seed, options.count)
    # Workers are replaced now and then, since each compiled program holds memory maps.
    context = multiprocessing.get_context("spawn")
    with context.Pool(options.workers, maxtasksperchild=12) as pool:
        for part in pool.imap_unordered(task, chosen):
            found += part
            for outcome in part:
                if outcome.is_wrong or outcome.is_missed:
                    print(outcome.ours, outcome.family, outcome.case, sep="; ", flush=True)
    print(outcomes.table(found))
    solvers = {outcome.solver for outcome in found}
    return any(outcomes.failures([o for o in found if o.solver == name]) for name in solvers)


if __name__ == "__main__":
    from sweeps import __main__ as importable  # workers must find `run` by its module's name

    sys.exit(importable.main())
