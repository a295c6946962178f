"""Limited-memory BFGS on the exact gradient, preconditioned by the information's blocks.

It works in coordinates φ in which every point is valid: a variance is a square and a covariance
block is L L'. A maximum at a zero variance is then an ordinary one, reached as fast as any other.

`gap` = ½ g'M⁻¹g, for gradient g and preconditioner M, estimates how much log-likelihood is left
to gain. It does not depend on the units of the data, and it alone decides convergence.
"""

from __future__ import annotations

import math

import numpy as np

from marss.kernels.ar2 import ar2_from_free, ar2_slopes
from marss.kernels.information import Blocks, precondition, set_information
from marss.kernels.jit import kernel, routine
from marss.kernels.lanes import at
from marss.kernels.likelihood import evaluate_at
from marss.kernels.linalg import add, clear, copy, dot
from marss.kernels.struct import Floats1, Floats2, Ints2, Struct
from marss.kernels.system import GRADIENT, MOMENTS, System

_REFRESH = 4  # iterations between updates of the preconditioner


class Bfgs(Struct):
    """The search's state. Vectors over parameters are padded with zeros to whole lanes."""

    evaluate: int  # its address
    blocks: Blocks
    # θ = offset + plain φ, plus weight φ[b] φ[c] in θ[a] for each row (a, b, c) of `terms`,
    # plus the AR(2) map of each row of `pairs`. What is not plain has a block to itself.
    offset: Floats1
    plain: Floats1
    terms: Ints2
    weight: Floats1
    pairs: Ints2

    phi: Floats1
    gradient: Floats1
    gap: float
    stalled: int
    stored: int  # moves remembered since the last restart
    moves: Floats2  # (memory, p)
    turns: Floats2  # (memory, p) the fall in the gradient over each move
    products: Floats1  # (memory,) move · turn
    shares: Floats1  # (memory,)
    base: Floats1
    base_gradient: Floats1
    direction: Floats1
    work: Floats1


@routine
def _evaluate(s: System, q: Bfgs, level: int) -> float:
    """Make a pass at φ, and carry the gradient back from θ."""
    phi, gradient = q.phi, q.gradient
    for i in range(len(phi)):
        s.theta[i] = q.offset[i] + q.plain[i] * phi[i]
    for k in range(len(q.weight)):
        s.theta[q.terms[k, 0]] += q.weight[k] * phi[q.terms[k, 1]] * phi[q.terms[k, 2]]
    for k in range(len(q.pairs)):
        a, b = q.pairs[k, 0], q.pairs[k, 1]
        s.theta[a], s.theta[b] = ar2_from_free(phi[a], phi[b])
    evaluate_at(q.evaluate, s, level)
    for i in range(len(phi)):
        gradient[i] = q.plain[i] * s.gradient[i]
    for k in range(len(q.weight)):
        slope, b, c = q.weight[k] * s.gradient[q.terms[k, 0]], q.terms[k, 1], q.terms[k, 2]
        gradient[b] += slope * phi[c]
        gradient[c] += slope * phi[b]
    for k in range(len(q.pairs)):
        a, b = q.pairs[k, 0], q.pairs[k, 1]
        aa, ba, bb = ar2_slopes(phi[a], phi[b])
        gradient[a], gradient[b] = aa * s.gradient[a] + ba * s.gradient[b], bb * s.gradient[b]
    return s.loglik


@routine
def _refresh(s: System, q: Bfgs) -> None:
    """Set the preconditioner at the current point, by the chain rule where φ is not θ."""
    blocks, phi, own = q.blocks, q.phi, q.work
    set_information(s, blocks, False)
    clear(own)
    for k in range(len(q.weight)):
        a, b, c = q.terms[k, 0], q.terms[k, 1], q.terms[k, 2]
        information = q.weight[k] * q.weight[k] * blocks.diagonal[a]
        if b == c:  # at zero, a square's curvature is twice its gradient: about √information
            own[b] += 4.0 * information * phi[b] * phi[b] + 2.0 * math.sqrt(information)
        else:
            own[b] += information * phi[c] * phi[c]
            own[c] += information * phi[b] * phi[b]
    for k in range(len(q.pairs)):
        a, b = q.pairs[k, 0], q.pairs[k, 1]
        aa, ba, bb = ar2_slopes(phi[a], phi[b])
        own[a] = aa * aa * blocks.diagonal[a] + ba * ba * blocks.diagonal[b]
        own[b] = bb * bb * blocks.diagonal[b]
    for i in range(len(blocks.block)):
        if q.plain[i] == 0.0:
            blocks.factors[blocks.place[blocks.block[i]]] = own[i]


@routine
def _gap(s: System, q: Bfgs) -> float:
    """The gain in sight. A square near zero has no gradient, so ask if it would rather grow."""
    size, pull, information = len(q.phi), q.direction, q.base
    copy(at(q.work, 0), at(q.gradient, 0), size)
    precondition(q.blocks, q.work)
    total = dot(at(q.work, 0), at(q.gradient, 0), size)
    clear(pull)
    clear(information)
    for k in range(len(q.weight)):
        a, b = q.terms[k, 0], q.terms[k, 1]
        if b == q.terms[k, 2]:
            pull[b] += q.weight[k] * s.gradient[a]
            information[b] += q.weight[k] * q.weight[k] * q.blocks.diagonal[a]
    for i in range(size):
        if pull[i] > 0.0 and information[i] > 0.0:
            total += pull[i] * pull[i] / information[i]
    return 0.5 * total


@routine
def _set_direction(q: Bfgs) -> None:
    """The two-loop recursion, around the preconditioner scaled to the latest move."""
    size, memory, d = len(q.phi), len(q.products), at(q.direction, 0)
    oldest = max(0, q.stored - memory)
    copy(d, at(q.gradient, 0), size)
    for age in range(q.stored - 1, oldest - 1, -1):
        k = age % memory
        q.shares[k] = dot(at(q.moves, k), d, size) / q.products[k]
        add(d, d, -q.shares[k], at(q.turns, k), size)
    precondition(q.blocks, q.direction)
    if q.stored > 0:
        k = (q.stored - 1) % memory
        copy(at(q.work, 0), at(q.turns, k), size)
        precondition(q.blocks, q.work)
        scale = q.products[k] / dot(at(q.work, 0), at(q.turns, k), size)
        add(d, d, scale - 1.0, d, size)
    for age in range(oldest, q.stored):
        k = age % memory
        back = dot(at(q.turns, k), d, size) / q.products[k]
        add(d, d, q.shares[k] - back, at(q.moves, k), size)


@routine
def _line_search(s: System, q: Bfgs, level: int) -> bool:
    """Move along `direction` until the weak Wolfe conditions hold. False if nothing is gained."""
    size, phi, base, d = len(q.phi), at(q.phi, 0), at(q.base, 0), at(q.direction, 0)
    before, slope = s.loglik, dot(at(q.gradient, 0), d, size)
    copy(base, phi, size)
    copy(at(q.base_gradient, 0), at(q.gradient, 0), size)
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(30):
        if not length * slope > 1e-16 * abs(before):
            break
        add(phi, base, length, d, size)
        gain = _evaluate(s, q, level) - before
        if gain >= 1e-4 * length * slope:
            if high < math.inf or dot(at(q.gradient, 0), d, size) <= 0.9 * slope:
                return True
            low, length = length, 3.0 * length
        elif low > 0.0:
            break
        else:
            high = length
            length *= max(0.2, 0.5 * length * slope / (length * slope - gain))
    add(phi, base, low, d if low > 0.0 else base, size)  # a direction that failed may be NaN
    _evaluate(s, q, MOMENTS)
    return low > 0.0


@kernel
def run_bfgs(s: System, q: Bfgs, history: np.ndarray, tolerance: float) -> int:
    """Climb from `q.phi` and return the number of iterations; a later call carries on.

    Stops when `gap` is within the tolerance, `history` is full of log-likelihoods, or not even
    the preconditioned gradient leads uphill (`stalled`).
    """
    size, count = len(q.phi), 0
    q.gap, q.stalled = math.inf, 1
    if _evaluate(s, q, MOMENTS) == -math.inf:
        return 0
    q.stalled, level = 0, MOMENTS
    while True:
        if level == MOMENTS:
            _refresh(s, q)
        q.gap = _gap(s, q)
        if q.gap <= tolerance or count == len(history) or q.stalled:
            if level == MOMENTS:
                return count
            level = MOMENTS  # the verdict needs a preconditioner from this very point
            _evaluate(s, q, level)
            continue
        _set_direction(q)
        level = MOMENTS if count % _REFRESH == _REFRESH - 1 else GRADIENT
        if not _line_search(s, q, level):
            q.stalled, q.stored, level = q.stored == 0, 0, MOMENTS
            continue
        history[count] = s.loglik
        count += 1
        move, turn = at(q.base, 0), at(q.base_gradient, 0)
        add(move, at(q.phi, 0), -1.0, move, size)
        add(turn, turn, -1.0, at(q.gradient, 0), size)
        curvature = dot(move, turn, size)
        if curvature > 0.0:
            k = q.stored % len(q.products)
            copy(at(q.moves, k), move, size)
            copy(at(q.turns, k), turn, size)
            q.products[k] = curvature
            q.stored += 1
