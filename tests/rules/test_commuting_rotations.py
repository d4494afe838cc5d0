"""Rotations that are shifted as one gate give the derivatives that Qiskit's ``Statevector`` gives."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from qiskit import transpile
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import Pauli

import qshift
from examples import reference
from qshift._pipeline.setup import setup_of
from qshift._rules.commuting_rotations import parameter_frequencies
from qshift._rules.four_term_shift import spectral_stencil
from qshift._rules.spectra import Spectrum
from tests.helpers import generators, random_observable
from tests.rules.drawing import (
    FEWEST,
    Sampler,
    along_a_line,
    assert_derivatives,
    by_pubs,
    sparingly,
    tempting_circuit,
)

RULES = [
    qshift.ParameterShift(),
    FEWEST,
    qshift.ParameterShift(diagonal="symmetric"),
    qshift.ParameterShift(diagonal="pi", fewest="evaluations"),
    qshift.ParameterShift(1.1, fewest="evaluations"),
]


@pytest.mark.slow
@sparingly(2)
@given(generators)
def test_derivatives_of_tempting_circuits(rng):
    qubits, order = int(rng.integers(2, 6)), int(rng.integers(1, 4))
    circuit, observable = tempting_circuit(rng, qubits, stretches=5 - order), random_observable(rng, qubits)
    x = rng.uniform(-2, 2, 2)
    direction, expected = along_a_line(lambda y: reference.energy(circuit, observable, y), x, rng, range(order + 1))
    f, counts = by_pubs(circuit, observable, light_cones=rng.random() < 0.9), []
    for rule in [*RULES[:2], RULES[rng.integers(2, len(RULES))]]:
        found = f.derivatives_up_to(x, order, rule=rule)
        assert_derivatives(found, direction, expected)
        counts.append(found[0].cost.evaluations)
    assert counts[1] <= counts[0] or order > 2


@sparingly(3)
@given(generators)
def test_derivatives_of_their_distributions(rng):
    qubits = int(rng.integers(2, 5))
    circuit, x = tempting_circuit(rng, qubits, stretches=2), rng.uniform(-2, 2, 2)
    read = rng.permutation(qubits)[: rng.integers(1, qubits + 1)].tolist()
    direction, expected = along_a_line(lambda y: reference.state(circuit, y).probabilities(read), x, rng, range(3))
    psi, rule = qshift.VariationalState(circuit, sampler=Sampler()), RULES[rng.integers(2)]
    assert_derivatives([psi.probabilities(x, order=k, qubits=read, rule=rule) for k in range(3)], direction, expected)


@sparingly(5)
@given(generators)
def test_gradients_of_transpiled_circuits(rng):
    circuit, observable, x = tempting_circuit(rng, 4, stretches=2), random_observable(rng, 4), rng.uniform(-2, 2, 2)
    basis = ["rz", "sx", "x", rng.choice(["cx", "cz", "ecr"])]
    line = [[k, k + 1] for k in range(3)]
    circuit = transpile(circuit, basis_gates=basis, coupling_map=line, optimization_level=2, seed_transpiler=1)
    x = x[: circuit.num_parameters]
    direction, expected = along_a_line(lambda y: reference.energy(circuit, observable, y), x, rng, range(2))
    found = by_pubs(circuit, observable).derivatives_up_to(x, 1, rule=FEWEST)
    assert_derivatives(found, direction, expected)


@sparingly(2)
@given(generators)
def test_no_frequency_of_a_parameter_is_missed(rng):
    """The listed frequencies span the function, far along the axis."""
    circuit, observable = tempting_circuit(rng, 4, stretches=1, curved=False), random_observable(rng, 4)
    setup, x = setup_of(qshift.Expectation(circuit, observable)), rng.uniform(-2, 2, 2)
    for axis, frequencies in zip(np.eye(2), parameter_frequencies(setup.model, setup.reach), strict=True):
        if frequencies is not None and len(frequencies) < 20:
            shifts = rng.uniform(-40, 40, 2 * len(frequencies) + 4)
            waves = np.exp(1j * np.outer(shifts, [0, *frequencies, *-frequencies]))
            values = np.array([reference.energy(circuit, observable, x + shift * axis) for shift in shifts])
            assert_allclose(waves @ np.linalg.lstsq(waves, values)[0], values, atol=1e-8)


def test_only_multiples_of_one_angle_are_merged():
    """On one axis all of these commute. Many look alike, and the last four are multiples of others."""
    a, b = ParameterVector("p", 2)
    angles = [a, a + b, a + 1.001 * b, a + b.sin(), a + 2 * b.sin(), a - b.sin(), a * b, a * (b + 1), a / b, b / a]
    angles += [a / (b + 1), a**2, (a + 1) ** 2, a**b, b**a, 2**a, a.sin(), (2 * a).sin(), a.cos(), 1 / a]
    circuit, rng = QuantumCircuit(1), np.random.default_rng(0)
    for angle in [*angles, 3 - 2 * a, b.sin() - a, 0.5 * a * b + 1, -2 / a]:
        circuit.rx(angle / 4, 0)
    x = np.array([0.9, 1.3])
    direction, expected = along_a_line(lambda y: reference.energy(circuit, Pauli("Z"), y), x, rng, range(3))
    f = by_pubs(circuit, "Z")
    assert_derivatives(f.derivatives_up_to(x, 2), direction, expected)
    assert f.plan().evaluations == 2 * (len(angles) - 1)  # The two that hold a − sin b cancel.


@given(generators)
def test_a_stencil_differentiates_each_of_its_frequencies(rng):
    count = int(rng.choice([1, 2, 3, 6, 28, 60, 400]))
    frequencies = [np.arange(1, count + 1), rng.integers(1, 3 * count, count), rng.uniform(0, 9, count)][
        rng.integers(3)
    ]
    if rng.random() < 0.3:
        frequencies = np.append(frequencies, frequencies.max() * (1 - 10 ** rng.uniform(-14, -1)))
    spectrum, order = Spectrum.of(frequencies), int(rng.choice([1, 1, 2, 2, 3, 4, 7, 12, 32]))
    nodes, weights = spectral_stencil(spectrum, order, rng.random() < 0.3)
    scaled = np.append(0, frequencies / spectrum.highest)
    found = np.exp(0.5j * np.pi * np.outer(scaled, nodes)) @ weights
    assert_allclose(found, (1j * scaled) ** order, atol=1e-11 if order < 5 else 1e-8)
