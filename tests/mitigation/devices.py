"""Noise under which every path of a term is damped alike, so that the correction must be exact."""

import numpy as np
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qshift

CIRCUIT = efficient_su2(2, reps=2)
OBSERVABLE = SparsePauliOp(["ZZ", "XX", "YY", "IZ", "XI", "II"], [1.0, 0.7, 0.4, -0.5, 0.3, 2.0])
X = np.random.default_rng(5).uniform(-2, 2, CIRCUIT.num_parameters)
ROLES = ("estimator", "sampler")


def even_noise(strength=0.08, flips=(0.02, 0.05)):
    """On two qubits, CX depolarizes the whole state. Each qubit's readout has flips of its own."""
    model = NoiseModel()
    if strength:
        model.add_all_qubit_quantum_error(depolarizing_error(strength, 2), "cx")
    for qubit, flip in enumerate(flips):
        model.add_readout_error([[1 - flip, flip], [flip, 1 - flip]], [qubit])
    return model


def primitive(role, model, seed=1):
    kind = qshift.LocalEstimator if role == "estimator" else qshift.LocalSampler
    return {role: kind(seed, noise_model=model)}


def mitigated(role="estimator", circuit=CIRCUIT, observable=OBSERVABLE, model=None, seed=1, **options):
    noisy = primitive(role, even_noise() if model is None else model, seed)
    return qshift.Expectation(circuit, observable, mitigation="clifford", **noisy, **options)


def ideal(circuit=CIRCUIT, observable=OBSERVABLE, **options):
    return qshift.Expectation(circuit, observable, **options)
