"""What a refusal for size or a warning of slowness advises does work."""

import ast
import re
from functools import partial

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import depolarizing_error
from qiskit_aer.primitives import EstimatorV2

import qshift
from benchmarks.wide_workloads import dense_maxcut, heisenberg
from qshift._adjoint import deep_ladders, outputs
from qshift._rules import derivatives
from tests.simulator.noisy_reference import model_of


def scrambled(qubits, layers, measures=False):
    """Layers of gates between random pairs."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(qubits, 3)
    circuit.ry(Parameter("t"), circuit.qubits)
    for _ in range(layers):
        for first, second in rng.permutation(qubits).reshape(-1, 2).tolist():
            circuit.cx(first, second)
            circuit.rx(0.4, [first, second])
        if measures:
            circuit.measure([0, 1, 2], [0, 1, 2])
    return circuit


@pytest.mark.parametrize("shots", [None, 10])
def test_shots_are_not_mentioned_where_they_change_nothing(shots):
    with pytest.raises(qshift.QShiftError, match="Too large to simulate") as refusal:
        qshift.Expectation(scrambled(40, 6), "Z" * 40).value([0.3], shots=shots)
    assert "shots" not in str(refusal.value)


def test_local_terms_need_no_shots():
    terms = SparsePauliOp.from_sparse_list([("Z", [qubit], 1) for qubit in range(120)], 120)
    f = qshift.Expectation(scrambled(120, 3), terms)
    with pytest.raises(qshift.QShiftError, match="leave out shots"):
        f.value([0.3], shots=10)
    assert np.isfinite(f([0.3]))


def test_a_wide_mixed_state_needs_shots():
    circuit = scrambled(14, 16, measures=True)
    psi = qshift.VariationalState(circuit)
    for ask in (qshift.Expectation(circuit, "Z" * 14).value, partial(psi.probabilities, qubits=range(14))):
        with pytest.raises(qshift.QShiftError, match="give shots"):
            ask([0.3])
        assert np.isfinite(ask([0.3], shots=2).value).all()


@pytest.mark.parametrize("is_noisy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_dense_graph_takes_one_layer_or_the_options_for_aer_that_are_named(monkeypatch, is_noisy):
    model = model_of(rx=depolarizing_error(0.01, 1)) if is_noisy else None
    estimator, x = qshift.LocalEstimator(noise_model=model), [0.1, 0.2, 0.3, 0.4]
    circuit, cost = dense_maxcut(36, 0.3, layers=2)
    with monkeypatch.context() as patch:
        patch.delattr(derivatives.Shifting, "cheapest")  # The refusal comes before any shifts are planned.
        with pytest.raises(qshift.QShiftError, match=r"\d\d .*qubits.*shallower") as refusal:
            qshift.Expectation(circuit, cost, estimator=estimator).gradient(x)
    assert "fewer qubits" not in str(refusal.value)
    assert qshift.Expectation(*dense_maxcut(36, 0.3), estimator=estimator).gradient(x[:2]).value.all()

    options = ast.literal_eval(re.search(r"options=(\{.*\})", str(refusal.value))[1].replace(": model", ": None"))
    assert ("noise_model" in options["backend_options"]) == is_noisy
    options["backend_options"]["noise_model"] = model
    aer = EstimatorV2(options=options | {"run_options": {"shots": 1}})
    assert np.isfinite(qshift.Expectation(circuit, cost[:1], estimator=aer)(x))


@pytest.mark.parametrize("model", [None, model_of(cx=depolarizing_error(0.01, 2))])
def test_a_long_term_must_be_cut_short(model):
    circuit, estimator = scrambled(120, 4), qshift.LocalEstimator(noise_model=model)
    with pytest.raises(qshift.QShiftError, match="measure fewer qubits together"):
        qshift.Expectation(circuit, "XYZ" * 40, estimator=estimator).gradient([0.3])
    assert qshift.Expectation(circuit, "I" * 119 + "Z", estimator=estimator).gradient([0.3]).value.all()


@pytest.mark.slow
def test_a_deep_ladder_warns_before_the_work_and_takes_fewer_layers():
    circuit, observable = heisenberg(50, 10)
    with pytest.raises(qshift.QShiftWarning, match=r"a gradient \d+ min. Use fewer layers"):
        qshift.Expectation(circuit, observable).gradient(np.ones(circuit.num_parameters))
    circuit, observable = heisenberg(50, 6)
    assert qshift.Expectation(circuit, observable).gradient(np.ones(circuit.num_parameters)).value.any()


def test_slow_shifts_are_announced_and_few_parameters_need_few(monkeypatch):
    circuit, observable = heisenberg(34, 1)
    for way in ("choose_networks", "ladder_sweeps"):  # As if the circuit were too deep for both.
        monkeypatch.setattr(outputs, way, lambda *_: None)
    x = np.ones(circuit.num_parameters)
    monkeypatch.setattr(deep_ladders, "_LONG_SECONDS", 5)
    with pytest.raises(qshift.QShiftWarning, match=r"need [\d,]+ shifted circuits.*wrt="):
        qshift.Expectation(circuit, observable).gradient(x)
    assert qshift.Expectation(circuit, observable, wrt=circuit.parameters[:1]).gradient(x).value.all()
