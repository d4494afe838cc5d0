"""Clifford bindings: angles at multiples of π/2 that follow paths which are typical of the user's own angles.

Terms that are measured together share their bindings. Each in turn draws its paths, given the angles that those before
it have fixed. Every binding has a *mirror*, with the same paths and the opposite sign for as many terms as can be.

The random numbers have a fixed seed, so the bindings are a function of the angles alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._operators.gf2 import odd_for_most, parity
from .paths import PASSES, TURNS, TermPaths

PATHS = 4
"""That each term draws. Four times as many left the same bias, which comes from how the factors of paths differ."""

_EXCHANGES = 4  # In a cone, for each order. Most fall on rotations that the path passes. It was chosen by trial.
_LEAST_CHANCE = 1 / 512
_MOST_STEPS = 40_000  # Rotations in the cones of the terms that draw paths. Each takes some tens of microseconds.


class CliffordBindings(NamedTuple):
    """Bindings for some terms. Each even row is followed by its mirror.

    Attributes:
        quarters: Each angle in quarter turns, shape ``(bindings, angles)``.
        means: The ideal mean of each term, 0 or ±1, shape ``(bindings, terms)``.
    """

    quarters: np.ndarray
    means: np.ndarray


def drawing_terms(paths: Sequence[TermPaths], sizes: np.ndarray) -> np.ndarray:
    """Which terms draw paths: the largest, as far as time allows. Others are calibrated where they chance to be ±1."""
    order, draws = np.argsort(-sizes, kind="stable"), np.zeros(len(paths), dtype=bool)
    steps = np.array([len(paths[term].angles) for term in order])
    draws[order] = np.cumsum(steps) - steps <= _MOST_STEPS
    return draws


def clifford_bindings(
    paths: Sequence[TermPaths], draws: np.ndarray, sines: np.ndarray, shifts: np.ndarray, rng: np.random.Generator
) -> CliffordBindings:
    """A binding and its mirror for each row of ``sines``, which holds sin² of each angle.

    Args:
        paths: Those of terms that are measured together, the most important first.
        draws: Whether each of them draws paths.
        shifts: For each angle, the order of the derivative if that may be taken by it, and otherwise 0.
    """
    is_odd, is_fixed = rng.random(sines.shape) < sines, np.zeros(sines.shape, dtype=bool)
    for term in np.flatnonzero(draws).tolist():
        angles = paths[term].angles
        chances = np.where(is_fixed[:, angles], is_odd[:, angles], _chances(sines[:, angles], shifts[angles]))
        steps, likelihood = paths[term].draw(chances, rng)
        rows = _likeliest(likelihood, rng)
        row, step = np.nonzero(steps[rows] != PASSES)
        is_odd[rows[row], angles[step]] = steps[rows[row], step] == TURNS
        is_fixed[rows[row], angles[step]] = True
    pairs = [_with_mirror(paths, row, rng) for row in is_odd + 2 * rng.integers(2, size=sines.shape)]
    return CliffordBindings(*map(np.concatenate, zip(*pairs, strict=True)))


def _chances(sines: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The chances to turn. A derivative by an angle exchanges its cos and sin, and may be by any in the cone."""
    exchange = np.clip(_EXCHANGES * shifts / max(np.count_nonzero(shifts), 1), _LEAST_CHANCE, 0.5)
    return np.asarray(sines + exchange * (1 - 2 * sines))


def _likeliest(likelihood: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Up to ``PATHS`` rows, drawn by their likelihood without replacement."""
    rows = np.argsort(-(likelihood + rng.gumbel(size=len(likelihood))), kind="stable")[:PATHS]
    return np.asarray(rows[np.isfinite(likelihood[rows])])


def _with_mirror(paths: Sequence[TermPaths], quarters: np.ndarray, rng: np.random.Generator) -> CliffordBindings:
    """A binding and its mirror. Adding π to an angle on a path changes the sign of that path, and nothing else."""
    means, on_paths = zip(*(term.follow(quarters) for term in paths), strict=True)
    flips = odd_for_most([on_path for mean, on_path in zip(means, on_paths, strict=True) if mean], len(quarters), rng)
    mirrored = [mean * (1 - 2 * parity(flips & on_path)) for mean, on_path in zip(means, on_paths, strict=True)]
    is_flipped = np.array([flips >> angle & 1 for angle in range(len(quarters))], dtype=int)
    return CliffordBindings(np.array([quarters, (quarters + 2 * is_flipped) % 4]), np.array([means, mirrored]))
