"""Bounds and ceilings under shot noise."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes

import qshift
from tests.helpers import one_rotation


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gradient-descent", "newton", "adam", "rotosolve"])
def test_a_noisy_slope_at_a_bound_is_not_taken_for_a_minimum(method):
    """cos a + cos b falls all the way from the lower bounds to the upper ones, but only gently at first."""
    for seed in range(8):
        f = qshift.Expectation(real_amplitudes(2, reps=0), {"IZ": 1, "ZI": 1}, estimator=qshift.LocalEstimator(seed))
        result = qshift.minimize(f, [0.1, 0.1], method, bounds=[(0.1, 1)] * 2, shots=qshift.ShotBudget(20_000))
        assert result.x == pytest.approx([1, 1], abs=0.02), seed


@pytest.mark.parametrize("method", ["auto", "adam", "gradient-descent"])
def test_a_ceiling_leaves_a_target_the_shots_for_the_last_value(method):
    f = qshift.Expectation(one_rotation(), "Z", estimator=qshift.LocalEstimator(0))
    result = qshift.minimize(f, [0.5], method, shots=qshift.TargetError(0.02), max_shots=20_000)
    assert result.cost.shots <= 20_000
    assert result.fun_error < 0.03
    assert result.fun == pytest.approx(np.cos(result.x[0]), abs=0.1)
