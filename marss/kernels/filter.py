"""The Kalman filter, taking the observations of a step one at a time.

    predict   x = B x + U + C c          P = B P B' + Q
    update    v = y* - z'x               S = z'P z + noise
              K = P z / S                x += K v,  P -= S K K'

Nothing is inverted, so gaps, a zero R and a singular Q need no second path.
"""

from __future__ import annotations

import math

from marss.kernels.jit import inline, routine
from marss.kernels.lanes import LANES, Pointer, at
from marss.kernels.linalg import add, add_rows, combine, copy, dot, multiply, update_tile
from marss.kernels.system import GRADIENT, MOMENTS, STATES, System

_LOG_2PI = math.log(2.0 * math.pi)
# An error-free observation is certain if its variance is this small a part of what it once was.
_CERTAIN = 1e-14


@routine
def _former_variance(z: Pointer, largest: Pointer, m: int) -> float:
    result = 0.0
    for k in range(m):
        result += z[k] * z[k] * largest[k]
    return result


@inline
def _filter(s: System, level: int, exact: bool, w: int) -> float:
    obs, m, ww = s.obs, s.m, w * w
    first, rows, picks = obs.first, obs.row, obs.state
    centred, noises = at(obs.centred, 0), at(obs.noise, 0)
    innovation, variance, inverse = at(s.innovation, 0), at(s.variance, 0), at(s.inverse, 0)
    zeros, largest, carried = at(s.zeros, 0), at(s.vectors, 0), at(s.carried, 0)
    P, BP, held, x = at(s.squares, 0), at(s.squares, 1), at(s.squares, 2), at(s.filtered, 0)
    Qs, loadings, gains = at(s.matrices.Q, 0), at(obs.loadings, 0), at(s.gain, 0)
    keep = level == STATES or (level >= GRADIENT and s.free_loadings != 0)
    copy(x, at(s.matrices.x0, 0), w)
    copy(P, at(s.matrices.V0, 0), w * w)
    copy(largest, zeros, w)
    tinitx, inputs = s.tinitx, w + 1 + s.covariates
    # Variances are multiplied up and logged only now and then: a logarithm costs a whole update.
    total, running = 0.0, 1.0
    if keep:
        copy(at(s.filtered_cov, 0), P, ww)
    for t in range(len(s.state_regime)):
        before, x = x, x + w
        if t >= tinitx:
            regime = s.state_regime[t]
            Ft, given = at(s.Ft, regime), at(s.state_inputs, t)
            if level >= MOMENTS:
                add(at(s.sums, 3 * regime + 2), at(s.sums, 3 * regime + 2), 1.0, P, ww)
            if level >= GRADIENT:
                BP = carried + t * ww
            multiply(BP, zeros, 1.0, Ft, 1, w, P, w, w, m, False)
            multiply(P, Qs + regime * w * w, 1.0, BP, w, 1, Ft, w, w, m, True)
            combine(x, zeros, before, Ft, w, w, m)
            for k in range(w, inputs):
                add(x, x, given[k], Ft + k * w, w)
        else:
            copy(x, before, w)
        if level == STATES:
            copy(at(s.predicted, t), x, w)
            copy(at(s.predicted_cov, t), P, w * w)
        if exact:
            for k in range(m):
                largest[k] = max(largest[k], P[k * w + k])
        # For many states, P's updates wait in `held`, to be made together as one product.
        waiting, end = 0, first[t + 1]
        for j in range(first[t], end):
            row = rows[j]
            z, K, noise, k = loadings + row * w, gains + j * w, noises[row], picks[row]
            Pz = held + waiting * w
            if w == LANES and k >= 0:
                Pz = P + k * w
                v, S = centred[j] - x[k], Pz[k] + noise
            elif k >= 0:
                add_rows(Pz, P + k * w, -1.0, held + k, w, K + -waiting * w, w, w, waiting)
                v, S = centred[j] - x[k], Pz[k] + noise
            else:
                combine(Pz, zeros, z, P, w, w, m)
                v, S = centred[j] - dot(z, x, w), dot(z, Pz, w) + noise
            former = _former_variance(z, largest, m) if noise == 0.0 else 0.0
            if noise == 0.0 and _CERTAIN * former >= S:
                if abs(v) > 1e-6 * math.sqrt(former) + 1e-9 * abs(obs.value[j]):
                    return -math.inf
                v = S = weight = 0.0
                total -= _LOG_2PI
            elif S > 0.0:
                weight = 1.0 / S
                total, running = total + v * v * weight, running * S
                if not 1e-100 < running < 1e100:
                    total, running = total + math.log(running), 1.0
            else:
                return -math.inf
            innovation[j], variance[j], inverse[j] = v, S, weight
            if w == LANES:
                update_tile(P, K, x, Pz, weight, v)
            else:
                add(K, zeros, weight, Pz, w)
                add(x, x, v, K, w)
                waiting += 1
                if waiting == w or j + 1 == end or picks[rows[j + 1]] < 0:
                    multiply(P, P, -1.0, held, 1, w, K + (1 - waiting) * w, w, w, waiting, True)
                    waiting = 0
        if keep:
            copy(at(s.filtered_cov, t + 1), P, ww)
    total += math.log(running) + _LOG_2PI * len(rows)
    return -0.5 * total if math.isfinite(total) else -math.inf


@routine
def run_filter(s: System, level: int, exact: bool) -> float:
    """Return the log-likelihood; -inf if the data are impossible under the model.

    `exact` says whether some observation has no error.
    """
    w = s.filtered.shape[1]
    if w == LANES:  # a copy compiled for up to four states, in which every loop unrolls
        return _filter(s, level, exact, LANES)
    return _filter(s, level, exact, w)
