"""How often Granger tests reject at 5%, where there is no effect and where there is one.

    python benchmarks/granger.py [--sets 1000]

Two species over 100 steps, with observation error and 30% missing. The second acts on the first,
and the first not on the second. With 19 replicates a bootstrap test has an exact level of 5% if
its reference distribution is right, so that many serve here; its power is higher with more.
"""

import argparse
import warnings

import numpy as np

import marss
from marss.parallel import repeat

TRUTH = {"B": [[0.6, -0.4], [0.0, 0.7]], "Q": 0.2, "R": 0.1}


def trial(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    y = marss.simulate(TRUTH, 100, rng)
    fit = marss.fit(y.where(rng.random(y.shape) > 0.3))
    pairs = [("y1", "y2"), ("y2", "y1")][: 1 + (seed % 5 == 0)]
    found = [fit.granger(*pair, bootstrap=n, seed=rng).pvalue for pair in pairs for n in (0, 19)]
    return [*found, np.nan, np.nan][:4]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=1000)
    warnings.simplefilter("ignore", marss.MarssWarning)
    pvalues = np.array(list(repeat(trial, range(parser.parse_args().sets), executor=1)))
    names = [
        f"{test}, {truth}" for truth in ("no effect", "effect") for test in ("Wald", "bootstrap")
    ]
    for name, column in zip(names, pvalues.T, strict=True):
        known = column[~np.isnan(column)]
        print(f"{name}: {np.mean(known <= 0.05):.1%} of {len(known)}")
