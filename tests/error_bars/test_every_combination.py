"""Error bars and bills for every quantity, on every kind of primitive, under every form of shots.

Two standard errors cover at least 93% of the entries, and over 97% only where the result is flagged as a bound. What
ran is what ``cost`` and ``plan`` say, and stays within the budget.
"""

import os
import re

import numpy as np
import pytest
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, phase_damping_error
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

import qshift
from tests.devices.ibm_service import Server
from tests.helpers import SpyEstimator, SpySampler

IS_LONG = os.environ.get("HYPOTHESIS_PROFILE") == "thorough"
OBSERVABLE = {"ZZ": 1.0, "ZI": 0.6, "XX": 0.5, "IY": -0.4}
OF_AN_OBSERVABLE = {
    "value": lambda f, x, shots: f.value(x, shots=shots),
    "gradient": lambda f, x, shots: f.gradient(x, shots=shots),
    "hessian": lambda f, x, shots: f.hessian(x, shots=shots),
    "product": lambda f, x, shots: f.hessian_product(x, [1, 0, -0.5], shots=shots),
}
# Each with the order that is measured.
OTHER_OBSERVABLES = {
    "overlap": (lambda t: qshift.Projector(circuit(t).assign_parameters([0.5, t[0] - t[2], 1])), 1),
    "coefficients": (lambda t: {"ZZ": t[0].cos(), "ZI": 0.6, "XX": t[1] * t[2] / 4, "II": t[0]}, 2),
    "cvar": (lambda t: qshift.CVaR({"ZZ": 1.0, "ZI": 0.6, "IZ": -0.3}, 0.4), 1),
    "all kinds": (lambda t: [make(t) for make, _ in list(OTHER_OBSERVABLES.values())[:3]], 1),
}
OF_A_STATE = {
    "distribution": lambda psi, x, shots: psi.probabilities(x, shots=shots),
    "its gradient": lambda psi, x, shots: psi.probabilities(x, 1, shots=shots),
    "fidelity": lambda psi, x, shots: psi.fidelity(x, x + 0.9, shots=shots),
    "overlap metric": lambda psi, x, shots: psi.metric_tensor(x, method="survival", shots=shots),
    "direct metric": lambda psi, x, shots: psi.metric_tensor(x, method="direct", shots=shots),
    "tensor": lambda psi, x, shots: psi.geometric_tensor(x, shots=shots),
}
QUANTITIES = OF_AN_OBSERVABLE | OF_A_STATE
QUANTITIES |= {
    name: lambda f, x, shots, order=order: f.derivative(x, order, shots=shots)
    for name, (_, order) in OTHER_OBSERVABLES.items()
}
PLANS = {
    "value": (0,),
    "gradient": (1,),
    "hessian": (2,),
    **{name: (order,) for name, (_, order) in OTHER_OBSERVABLES.items() if name in ("overlap", "cvar")},
    "distribution": ("probabilities",),
    "tensor": ("geometric_tensor",),
}
FORMS = {
    "fewest": lambda count: 1,
    "2": lambda count: 2,
    "4": lambda count: 4,
    "12": lambda count: 12,
    "40": lambda count: 40,
    "500": lambda count: 500,
    "least budget": lambda count: qshift.ShotBudget(1),
    "drawn": lambda count: qshift.ShotBudget(6 * count),
    "small budget": lambda count: qshift.ShotBudget(150 * count),
    "budget": lambda count: qshift.ShotBudget(5000 * count),
    "loose target": lambda count: qshift.TargetError(0.15),
    "target": lambda count: qshift.TargetError(0.03),
}
FEW_FORMS = ("fewest", "drawn", "40", "target")


def circuit(parameters=None):
    a, b, c = parameters or ParameterVector("t", 3)
    built = QuantumCircuit(2)
    built.ry(a, 0)
    built.cx(0, 1)
    built.rx(b, 1)
    built.cx(1, 0)
    built.ry(c + 0.5 * a, 0)
    return built


def local(role, is_noisy):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.1).tensor(phase_damping_error(0.1)), "cx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.06, 0.94]])
    kind = qshift.LocalEstimator if role == "estimator" else qshift.LocalSampler
    return kind(1, noise_model=model if is_noisy else None)


def embedded(role, overhead=0, is_noisy=False):
    spy = (SpyEstimator if role == "estimator" else SpySampler)(local(role, is_noisy))

    def spent():
        return spy.shots if role == "estimator" else sum(pub.size * pub.shots for pub in spy.pubs)

    return {role: spy, "jobs": qshift.JobOptions(job_overhead=overhead)}, spent, spy.jobs


def on_backend():
    spy = SpyEstimator(BackendEstimatorV2(backend=AerSimulator(), options={"seed_simulator": 1}))
    return {"estimator": spy}, lambda: spy.shots, spy.jobs


def gaussian():
    spy = SpyEstimator(StatevectorEstimator(seed=np.random.default_rng(1)))
    return {"estimator": spy}, None, spy.jobs


def on_ibm(kind, **options):
    server = Server(**options.pop("errors", {}))
    primitive, manager = server.connect(kind, **options)
    role = "estimator" if kind is EstimatorV2 else "sampler"
    return {role: primitive, "pass_manager": manager}, lambda: server.executions, server.jobs


# Each with the points of one quick trial, and the quantities and forms of shots that it takes there.
PRIMITIVES = {
    "embedded estimator": (lambda: embedded("estimator"), 200, OF_AN_OBSERVABLE, FORMS),
    "embedded sampler": (lambda: embedded("sampler"), 100, QUANTITIES, FORMS),
    "sampler with priced jobs": (lambda: embedded("sampler", 5700), 60, ("gradient", "tensor", "all kinds"), FEW_FORMS),
    "noisy estimator": (
        lambda: embedded("estimator", is_noisy=True),
        100,
        ("gradient", "product", "coefficients"),
        FEW_FORMS,
    ),
    "noisy sampler": (
        lambda: embedded("sampler", is_noisy=True),
        60,
        ("gradient", "its gradient", "overlap metric", "all kinds"),
        FEW_FORMS,
    ),
    "gaussian": (gaussian, 30, ("gradient",), FEW_FORMS),
    "backend": (on_backend, 15, ("gradient",), FEW_FORMS),
    "runtime estimator": (lambda: on_ibm(EstimatorV2, errors={"readout_error": 0.01}), 15, ("value",), FEW_FORMS),
    "runtime sampler": (lambda: on_ibm(SamplerV2), 30, ("gradient", "overlap metric", "all kinds"), FEW_FORMS),
}
CASES = [
    pytest.param(primitive, quantity, form, marks=[pytest.mark.slow] * (form not in ("drawn", "40")))
    for primitive, (_, _, quantities, forms) in PRIMITIVES.items()
    for quantity in (
        (QUANTITIES if "sampler" in primitive else [*OF_AN_OBSERVABLE, "coefficients"]) if IS_LONG else quantities
    )
    for form in (FORMS if IS_LONG else forms)
    if not (primitive == "runtime sampler" and quantity in ("direct metric", "tensor"))  # The stand-in cannot run them.
]


def accepted(measure, shots):
    """The result with these shots, or else with the fewest that its refusal names."""
    try:
        return measure(shots), shots
    except qshift.QShiftError as error:
        fewest = int(re.search(r"(?:minimum is |Use shots=)(\d+)", str(error))[1])
    shots = qshift.ShotBudget(fewest) if isinstance(shots, qshift.ShotBudget) else fewest
    return measure(shots), shots


def assert_coverage(estimate, truth, trials):
    """The limits are widened by three standard errors of a proportion in so many independent trials."""
    misses, is_noisy = np.abs(estimate.value - truth), estimate.std_error > 0
    assert (misses[~is_noisy] < 1e-9).all()
    covered, slack = np.mean(misses[is_noisy] <= 2 * estimate.std_error[is_noisy]), 3 * np.sqrt(0.05 * 0.95 / trials)
    assert covered >= 0.93 - slack
    assert estimate.error_is_bound or np.iscomplexobj(truth) or covered <= 0.97 + slack


@pytest.mark.filterwarnings("ignore:.*fixed seed", "ignore:TargetError.*is missed", "ignore:.*fall in the tail")
@pytest.mark.parametrize(("primitive", "quantity", "form"), CASES)
def test_errors_cover_the_truth_and_the_bill_is_what_ran(primitive, quantity, form):
    make, count, _, _ = PRIMITIVES[primitive]
    (options, spent, jobs), count = make(), count * (10 if IS_LONG else 1)
    t = ParameterVector("t", 3)
    observable = OTHER_OBSERVABLES[quantity][0](t) if quantity in OTHER_OBSERVABLES else OBSERVABLE
    arguments = (circuit(t),) if quantity in OF_A_STATE else (circuit(t), observable)
    kind, measure = qshift.Expectation if len(arguments) == 2 else qshift.VariationalState, QUANTITIES[quantity]
    source, x = kind(*arguments, **options), np.random.default_rng(2).uniform(-3, 3, (count, 3))

    estimate, shots = accepted(lambda shots: measure(source, x, shots), FORMS[form](count))
    role = primitive.split()[-1]
    exact = kind(*arguments, **({role: local(role, True)} if primitive.startswith("noisy") else {}))
    assert_coverage(estimate, measure(exact, x, None).value, count)
    assert estimate.cost.jobs == len(jobs)
    assert spent is None or estimate.cost.shots == spent()
    assert estimate.cost.shots <= getattr(shots, "total", np.inf)

    if quantity in PLANS:
        single, shots = accepted(lambda shots: measure(source, x[0], shots), FORMS[form](1))
        plan = source.plan(*PLANS[quantity], shots=shots)
        assert single.cost.shots <= plan.cost.shots if "at most" in repr(plan) else single.cost == plan.cost
