"""Make the simulated example data in this folder: python datasets/simulate.py [FOLDER]

Log abundances follow x_t = B x_{t-1} + C c_t + w_t and are counted as exp(A + x_t + v_t).
Only NumPy is used, so that the data do not depend on the package that is tested with them.

Each covariate is white noise and acts on one species. Leaving the covariates out therefore
gives the default community model exactly, with Q + C C' (still diagonal) in place of Q.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

BURN_IN = 200

# B[i][j] is the effect of species j on species i. Daphnia and copepods graze the algae, and
# the predatory Leptodora eats Daphnia.
PLANKTON: dict[str, Any] = {
    "series": ["Algae", "Daphnia", "Copepods", "Leptodora"],
    "B": [
        [0.60, -0.35, -0.20, 0.00],
        [0.35, 0.60, 0.00, -0.30],
        [0.25, 0.00, 0.65, 0.00],
        [0.00, 0.35, 0.00, 0.60],
    ],
    "Q": np.diag([0.16, 0.10, 0.12, 0.10]).tolist(),
    "R": (0.06 * np.eye(4)).tolist(),
    "A": [9.0, 6.5, 7.0, 5.0],
    "covariates": ["Temperature", "Planktivory"],
    "C": [[0.25, 0.0], [0.0, -0.20], [0.0, 0.0], [0.0, 0.0]],
    "seed": 1,
}
# Pike eat both perch and roach.
FISH: dict[str, Any] = {
    "series": ["Roach", "Perch", "Pike"],
    "B": [[0.60, 0.00, -0.45], [0.00, 0.65, -0.30], [0.40, 0.25, 0.60]],
    "Q": np.diag([0.10, 0.08, 0.05]).tolist(),
    "R": (0.03 * np.eye(3)).tolist(),
    "A": [8.0, 7.0, 5.0],
    "seed": 1,
}


def simulate(truth: dict[str, Any], steps: int, gaps: float) -> tuple[np.ndarray, np.ndarray]:
    """Counts with a share `gaps` lost singly and half as many whole steps, and the covariates."""
    # Unlike Generator, RandomState promises the same numbers in every version of NumPy.
    random = np.random.RandomState(truth["seed"])
    B = np.array(truth["B"])
    size = len(B)
    C = np.array(truth.get("C", np.zeros((size, 0))))
    c = random.standard_normal((BURN_IN + steps, C.shape[1])).round(2)
    w = random.standard_normal((BURN_IN + steps, size)) * np.sqrt(np.diag(truth["Q"]))
    x = np.zeros((BURN_IN + steps, size))
    for t in range(1, len(x)):
        x[t] = B @ x[t - 1] + C @ c[t] + w[t]
    v = random.standard_normal((steps, size)) * np.sqrt(np.diag(truth["R"]))
    counts = np.rint(np.exp(truth["A"] + x[BURN_IN:] + v))
    counts[random.random_sample(counts.shape) < gaps] = np.nan
    counts[random.random_sample(steps) < gaps / 2] = np.nan
    return counts, c[BURN_IN:]


def write(path: Path, header: list[str], times: list[Any], values: np.ndarray) -> None:
    rows = [
        [str(time), *("NA" if np.isnan(value) else f"{value + 0.0:g}" for value in row)]
        for time, row in zip(times, values, strict=True)
    ]
    path.write_text("".join(",".join(row) + "\n" for row in [header, *rows]), newline="\n")


def main(folder: Path) -> None:
    months = [f"{year}-{month:02}-01" for year in range(1995, 2020) for month in range(1, 13)]
    counts, c = simulate(PLANKTON, len(months), gaps=0.06)
    write(folder / "simulated_plankton.csv", ["Date", *PLANKTON["series"]], months, counts)
    write(folder / "simulated_environment.csv", ["Date", *PLANKTON["covariates"]], months, c)

    years = list(range(1950, 2020))
    counts, _ = simulate(FISH, len(years), gaps=0.06)
    write(folder / "simulated_fish.csv", ["Year", *FISH["series"]], years, counts)

    C = np.array(PLANKTON["C"])
    plankton = PLANKTON | {"Q_without_covariates": (PLANKTON["Q"] + C @ C.T).round(10).tolist()}
    for name, truth in (("simulated_plankton", plankton), ("simulated_fish", FISH)):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(truth[key])}" for key in truth)
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", newline="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
