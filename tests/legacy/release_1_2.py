"""Programs for what release 1.2.0 added. Never change one: every later release must replay what they recorded."""

from functools import partial

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_machine_learning.circuit.library import raw_feature_vector

import qshift
from examples.workloads import maxcut
from tests.legacy.release_1_0 import SAMPLERS, SHOTS, point

BUDGET = qshift.ShotBudget(20_000)


def varying(circuit):
    field, first = Parameter("field"), circuit.parameters[0]
    moving = SparsePauliOp(["IZ", "YY", "II"], [0.5, 0.25, 1]) * (field * first.cos()) + SparsePauliOp("XI") * field
    return SparsePauliOp(["ZZ", "XI"], [1, 0.5]) + moving


def projectors(circuit):
    encoding = raw_feature_vector(4).assign_parameters([Parameter("data"), 0.5, 0.75, 0.25])
    shared = circuit.assign_parameters([0.5, 2 * circuit.parameters[0], Parameter("own"), 1.0])
    return [qshift.Projector(each) for each in (Statevector([0.5, 0.5j, -0.5, 0.5]), shared, encoding)]


OBSERVABLES = {
    "coefficients": varying,
    "projectors": projectors,
    "cvar": lambda _: qshift.CVaR({"ZZ": 1.0, "IZ": 0.5}, 0.25),
    "together": lambda circuit: [OBSERVABLES["cvar"](circuit), varying(circuit), "XX", projectors(circuit)[1]],
}


def function(name, jobs, **options):
    circuit = real_amplitudes(2, reps=1)
    f = qshift.Expectation(circuit, OBSERVABLES[name](circuit), jobs=jobs, **options)
    return f, (np.arange(len(f.parameters)) + 1) / 8


def observable(name, kind, jobs):
    sampler, manager = SAMPLERS[kind]()
    f, x = function(name, jobs, sampler=sampler, pass_manager=manager)
    found = [f.gradient(x, shots=shots) for shots in (SHOTS[:3] if kind == "embedded" else [64])]
    return found + ([f.hessian_product(x, x, shots=64)] if name in ("coefficients", "projectors") else [])


def rehearsal(role):
    backend, kind = FakeManilaV2(), qshift.LocalEstimator if role == "estimator" else qshift.LocalSampler
    return {
        role: kind.from_backend(backend),
        "pass_manager": generate_preset_pass_manager(1, backend, seed_transpiler=1),
    }


def noisy(role, jobs):
    model, kind = NoiseModel(), qshift.LocalEstimator if role == "estimator" else qshift.LocalSampler
    model.add_all_qubit_quantum_error(depolarizing_error(0.125, 2), "cx")
    functions = [function("coefficients", jobs, **each) for each in (rehearsal(role), {role: kind(noise_model=model)})]
    return [f.gradient(x, shots=shots) for f, x in functions for shots in (None, BUDGET)]


def mitigated(role, jobs):
    f, x = function("coefficients", jobs, mitigation="clifford", **rehearsal(role))
    found = [f.value(x, shots=64), f.gradient([x, 2 * x], shots=BUDGET), f.gradient(x, shots=qshift.TargetError(0.05))]
    run = qshift.minimize(f, x, "adam", shots=[BUDGET], max_steps=2)
    return [*found, *(each.unmitigated for each in found), run]


def minimize_cvar(jobs):
    circuit, cost = maxcut(4)
    f = qshift.Expectation(circuit, qshift.CVaR(cost, 0.25), jobs=jobs)
    return [qshift.minimize(f, point(circuit), "auto", max_shots=10_000, max_steps=4)]


def deflation(jobs):
    f, x = function("together", jobs)
    return [qshift.minimize(f, x, "auto", loss=lambda y: y[2] + 2 * y[3], max_shots=200_000, max_steps=3)]


PROGRAMS = {
    **{f"{name}-{kind}": partial(observable, name, kind) for name in OBSERVABLES for kind in ("embedded", "aer")},
    "together-runtime": partial(observable, "together", "runtime"),
    **{f"{p.__name__}-{role}": partial(p, role) for p in (noisy, mitigated) for role in ("estimator", "sampler")},
    **{program.__name__: program for program in (minimize_cvar, deflation)},
}
