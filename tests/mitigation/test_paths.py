"""Clifford bindings, against state vectors."""

import itertools

import numpy as np
import pytest
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, StabilizerState, Statevector

from examples.workloads import brickwork
from qshift._circuit.emission import emit
from qshift._circuit.model import Model
from qshift._mitigation.bindable import Bindable
from qshift._mitigation.bindings import clifford_bindings
from qshift._mitigation.paths import PASSES, TURNS, paths_of_terms
from qshift._mitigation.twirls import Twirls
from tests.helpers import random_circuit


def bound(model, angles):
    circuit = QuantumCircuit(model.num_qubits)
    for gate in model.gates:
        emit(circuit, gate, angles.tolist())
    return circuit


def mean(state, letters):
    return state.expectation_value(Pauli("".join("IZXY"[letter] for letter in letters[::-1]))).real


@pytest.mark.parametrize("seed", range(8))
def test_the_bindable_circuit_is_the_users_and_its_clifford_means_are_right(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng, 3, 8, shared=seed % 3)
    model, x = Model(circuit, None), rng.uniform(-1, 1, circuit.num_parameters)
    bindable = Bindable.of(model, None)
    (angles,) = bindable.angles(model.angles(x[None]))
    assert Operator(bound(bindable.model, angles)).equiv(Operator(circuit.assign_parameters(x)), atol=1e-6)

    letters = np.array([[1, 0, 0], [1, 2, 0], [0, 2, 3]], dtype=np.uint8)
    paths, sines = paths_of_terms(bindable.model, letters), np.tile(np.sin(angles) ** 2, (3, 1))
    found = clifford_bindings(paths, np.ones(3, dtype=bool), sines, np.ones(len(angles)), rng)
    for quarters, means in zip(*found, strict=True):
        state = Statevector(bound(bindable.model, np.pi / 2 * quarters))
        np.testing.assert_allclose([mean(state, term) for term in letters], means, atol=1e-9)
    assert (found.means[::2, 0] * found.means[1::2, 0] == -1).all()

    twirls, state = Twirls.of(bindable.model, letters), Statevector(bound(bindable.model, angles))
    for row, signs in zip(twirls.applied(angles, np.arange(8)), twirls.signs, strict=True):
        twirled = Statevector(bound(bindable.model, row))
        np.testing.assert_allclose(
            signs * [mean(twirled, t) for t in letters], [mean(state, t) for t in letters], atol=1e-9
        )
    assert not twirls.signs.sum(axis=0).any()


@pytest.mark.slow
def test_a_term_on_many_qubits_finds_its_paths():
    model = Model(brickwork(60)[0], None)
    paths, sines = paths_of_terms(model, np.ones((1, 60), dtype=np.uint8)), np.full((4, len(model.angles)), 0.5)
    found = clifford_bindings(paths, np.ones(1, dtype=bool), sines, np.zeros(sines.shape[1]), np.random.default_rng(0))
    for quarters, (expected,) in zip(*found, strict=True):
        assert StabilizerState(bound(model, np.pi / 2 * quarters)).expectation_value(Pauli("Z" * 60)) == expected != 0


def test_paths_are_drawn_by_the_squares_of_their_amplitudes():
    circuit, t = QuantumCircuit(2), ParameterVector("t", 5)
    circuit.ry(t[0], 0), circuit.rx(t[1], 1), circuit.cx(0, 1)
    circuit.ry(t[2], 0), circuit.rzz(t[3], 0, 1), circuit.rx(t[4], 1)
    model, letters = Model(circuit, None), np.array([1, 1], dtype=np.uint8)
    sines = np.array([0.3, 0.6, 0.5, 0.2, 0.7])
    # A path's squared amplitude is the chance of all the Clifford bindings that follow it.
    cliffords = np.array(list(itertools.product((0, 1), repeat=5)))
    ends_well = [mean(Statevector(bound(model, np.pi / 2 * row)), letters) ** 2 for row in cliffords]
    chances = np.where(cliffords, sines, 1 - sines).prod(axis=1) * ends_well

    (paths,), count = paths_of_terms(model, letters[None]), 4000
    steps, likelihood = paths.draw(np.tile(sines[paths.angles], (count, 1)), np.random.default_rng(0))
    turning = np.where(steps == PASSES, sines[paths.angles], steps == TURNS).mean(axis=0)
    np.testing.assert_allclose(turning, (chances @ cliffords / chances.sum())[paths.angles], atol=4 * 0.5 / count**0.5)
    assert np.exp(likelihood).mean() == pytest.approx(chances.sum(), rel=0.02)
