"""Noise that a result does not show by itself: twirls, a handful of shots, a fit, and pubs that are run by hand."""

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import primitives as aer
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

import qshift
from tests.devices.ibm_service import Server
from tests.devices.test_runtime_billing import bell
from tests.error_bars.test_every_combination import IS_LONG, assert_coverage
from tests.helpers import one_rotation


def twirled(kind, **twirling):
    """RX(t) and six CX gates, each over-rotated."""
    server, circuit = Server(over_rotation=0.05), QuantumCircuit(2)
    circuit.rx(Parameter("t"), 1)
    circuit.x(0)
    for _ in range(6):
        circuit.cx(0, 1)
    level = {"resilience_level": 0} if kind is EstimatorV2 else {}
    primitive, _ = server.connect(kind, twirling={"enable_gates": True, **twirling}, **level)
    manager = generate_preset_pass_manager(0, server.backend(), initial_layout=[0, 1])
    return circuit, {"estimator" if kind is EstimatorV2 else "sampler": primitive, "pass_manager": manager}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shots", "twirling"),
    [
        (SamplerV2, 4096, {"num_randomizations": 16}),
        (SamplerV2, 2048, {"num_randomizations": 3}),
        (EstimatorV2, 2048, {"shots_per_randomization": 2048}),
        (EstimatorV2, qshift.ShotBudget, {"shots_per_randomization": 256}),
    ],
)
def test_the_spread_between_twirls_is_in_the_error(kind, shots, twirling):
    (circuit, options), count = twirled(kind, **twirling), 600 if IS_LONG else 80
    shots = qshift.ShotBudget(5000 * count) if shots is qshift.ShotBudget else shots
    found = qshift.Expectation(circuit, "ZI", **options).value(np.full((count, 1), 1.2), shots=shots)
    assert_coverage(found, found.value.mean(), count)
    assert found.value.var() > 2 * count / found.cost.shots  # Far more than shot noise.


def test_a_twirled_distribution_keeps_a_true_covariance():
    circuit, options = twirled(SamplerV2, num_randomizations=16)
    found = qshift.VariationalState(circuit, **options).probabilities([1.2], shots=4096)
    assert found.std_error[1] > 1.2 * np.sqrt(found.value[1] * found.value[3] / 4096)
    assert found.covariance()[1, 3] == pytest.approx(-(found.std_error[1] ** 2), rel=0.02)  # The two add up to one.


@pytest.mark.parametrize("shots", [1, 2, 5, 20, qshift.ShotBudget(40), qshift.ShotBudget(400)])
@pytest.mark.parametrize("is_entangled", [False, True])
def test_very_few_shots_of_many_terms(shots, is_entangled):
    circuit = QuantumCircuit(8)
    circuit.ry(Parameter("t"), 0 if is_entangled else range(8))
    circuit.cx(0, range(1, 8)) if is_entangled else None
    terms, x = {"Z".ljust(k + 1, "I").rjust(8, "I"): 1 for k in range(8)}, np.linspace(0.1, 3, 40)[:, None]
    f = qshift.Expectation(circuit, terms, estimator=qshift.LocalEstimator(1))
    for order, truth in ((0, 8 * np.cos(x[:, 0])), (1, -8 * np.sin(x))):
        found = [f.derivative(x, order, shots=shots) for _ in range(8)]
        covered = np.mean([np.abs(each.value - truth) <= 2 * each.std_error for each in found])
        assert covered >= 0.93 - 3 * np.sqrt(0.05 / 320)


def test_a_rare_outcome_that_was_not_seen_is_within_the_error():
    angles = 2 * np.arcsin(np.sqrt(np.repeat([1, 3, 4, 7], 1000) / 200))
    found = qshift.Expectation(one_rotation(), "Z", estimator=qshift.LocalEstimator(1)).value(
        angles[:, None], shots=200
    )
    covered = (np.abs(found.value - np.cos(angles)) <= 2 * found.std_error).reshape(4, -1).mean(axis=1)
    assert covered.min() >= 0.93 - 3 * np.sqrt(0.05 / 1000)
    assert found.covariance().diagonal() == pytest.approx(found.std_error**2)


def test_a_target_that_more_shots_cannot_reach_says_so():
    circuit = QuantumCircuit(2, 1).compose(one_rotation(), [0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.warns(qshift.QShiftWarning, match=r"TargetError\(0.002\) is missed: the error is 0.0[123].*sampler="):
        qshift.Expectation(circuit, "ZI", estimator=aer.EstimatorV2()).gradient([1.0], shots=qshift.TargetError(0.002))


def test_a_budget_makes_no_binding_too_short_to_extrapolate():
    estimator, manager = Server(gate_error=0.05).connect(resilience_level=2)
    f = qshift.Expectation(bell(), {"ZI": 1, "XX": 0.001}, estimator=estimator, pass_manager=manager)
    for total, least in ((6000, 768), (60_000, 3000), (6_000_000, 30_000)):
        assert min(1 / pub.precision**2 for pub in f.plan(0, shots=qshift.ShotBudget(total)).pubs([1.0])) > least - 1


def test_pubs_that_are_run_by_hand_on_an_estimator_with_no_errors_are_not_exact():
    class Silent(BaseEstimatorV2):
        def run(self, pubs, precision=None):
            return PrimitiveResult(
                [PubResult(DataBin(evs=r.data.evs)) for r in qshift.LocalEstimator(1).run(pubs).result()]
            )

    plan = qshift.Expectation(one_rotation(), "Z").plan(shots=100)
    found = plan.combine(Silent().run(plan.pubs([1.0])), [1.0])
    assert (found.std_error[0] >= 0.1 / np.sqrt(2) - 1e-9, found.error_is_bound, found.cost.shots) == (True, True, 200)
