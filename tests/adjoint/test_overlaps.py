"""Exact overlaps with a target, against ``Statevector``, dense matrices and closed forms."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import transpile
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian, random_statevector, random_unitary

import qshift
from qshift._adjoint import inner_products
from qshift._adjoint.overlaps import ExactOverlap
from qshift._circuit.light_cones import Subcircuit
from qshift._circuit.model import Model
from qshift._common.defaults import CURRENT
from qshift._rules.requests import Request
from qshift._simulator.tensor_networks import amplitude
from tests.circuit.generated import FIRST, OFFSETS, SECOND, STEP, Generated, MatrixOnly
from tests.helpers import GATES


def overlap_of(circuit, target, wrt=None):
    """The exact overlap, and its parameters: the circuit's, and then those that only the target holds."""
    is_circuit = isinstance(target, QuantumCircuit)
    parameters = list(dict.fromkeys([*circuit.parameters, *(target.parameters if is_circuit else ())]))

    def model(side):
        return Model(side, wrt, parameters).rewritten(CURRENT)

    return ExactOverlap(model(circuit), model(target) if is_circuit else target), parameters


def by_statevector(circuit, target, parameters):
    def state(side, x):
        if not isinstance(side, QuantumCircuit):
            return side
        return Statevector(side.assign_parameters(dict(zip(parameters, x, strict=True)), strict=False)).data

    return lambda x: abs(np.vdot(state(target, x), state(circuit, x))) ** 2


def along(function, x, direction):
    """The first and second derivatives along a line."""
    line = np.array([function(x + k * STEP * direction) for k in OFFSETS])
    return FIRST @ line, SECOND @ line


def differences(function, x, columns):
    axes = np.eye(len(x))[columns]
    gradient, bends = np.reshape([along(function, x, axis) for axis in axes], (-1, 2)).T
    hessian = np.diag(bends)
    for i, j in combinations(range(len(axes)), 2):
        hessian[i, j] = hessian[j, i] = (along(function, x, axes[i] + axes[j])[1] - bends[i] - bends[j]) / 2
    return function(x), gradient, hessian


def check_every_form(exact, x, reference, units=1.0):
    """All that the pipeline asks for, at one point."""
    (value, gradient, hessian), points = reference, np.array([x])
    m, weights = len(gradient), np.array([[-0.7]])
    vector, units = np.linspace(-1, 2, m), np.broadcast_to(units, m)

    def agree(found, wanted, error=1e-8):
        assert_allclose(found, wanted, rtol=0, atol=error * max(1, np.abs(wanted).max(initial=0)))

    assert exact.serves_products
    agree(exact.tensors(points, Request(m, (0,)))[0], [[value]], 1e-11)
    agree(exact.tensors(points, Request(m, (1,)))[0][0, 0] * units, gradient)
    agree(exact.weighted_gradient(points, weights)[0] * units, -0.7 * gradient)
    if hessian is None:
        return
    agree(exact.tensors(points, Request(m, (2,)))[0][0, 0] * np.outer(units, units), hessian, 1e-7)
    agree(exact.tensors(points, Request(m, (2,), diagonal=True))[0][0, 0] * units**2, np.diag(hessian), 1e-7)
    chosen = exact.tensors(points, Request(m, (2,), indices=((), (0,), (m - 1, 0))))[0][0, 0]
    agree(chosen * [1, units[0], units[0] * units[-1]], [value, gradient[0], hessian[0, -1]], 1e-7)
    agree(exact.hessian_product(points, (vector * units)[None])[0, 0] * units, hessian @ vector, 1e-7)
    product = exact.weighted_hessian_product(points, weights, (vector * units)[None])[0]
    agree(product * units, -0.7 * hessian @ vector, 1e-7)


def check_pairs(exact, points, function, columns, monkeypatch, units=1.0):
    """A batch with repeated states, which must not be swept point by point."""
    m = len(columns)
    with monkeypatch.context() as patch:
        patch.setattr("qshift._adjoint.overlaps._PASSES", (1e9, 1e9))
        patch.setattr(ExactOverlap, "_in_batches", None)
        values, gradients = exact.tensors(points * units, Request(m, (0, 1)))
        assert_allclose(exact.tensors(points * units, Request(m, (0,)))[0], values, atol=1e-14)
        weights = np.arange(len(points))[:, None] - 1.5
        assert_allclose(exact.weighted_gradient(points * units, weights), weights * gradients[:, 0])
    assert_allclose(values[:, 0], [function(x) for x in points], atol=1e-11)
    slopes = [along(function, points[-1], axis)[0] for axis in np.eye(points.shape[1])[columns]]
    assert_allclose(gradients[-1, 0] * (np.ones(points.shape[1]) * units)[columns], slopes, atol=1e-8, rtol=1e-8)


def pure_case(rng):
    while True:
        case = Generated(rng, int(rng.integers(1, 4)), is_pure=True)
        case.derivatives()
        if not case.near_cut:
            return case


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 25))])
def test_generated_circuits(seed, monkeypatch, request):
    if seed % 3 == 2:
        request.getfixturevalue("networks")
    rng = np.random.default_rng(seed)
    first = pure_case(rng)
    monkeypatch.setattr("tests.circuit.generated.ParameterVector", lambda _, size: ParameterVector("y", size))
    second = pure_case(rng)
    u, units = np.append(first.u, second.u), np.append(first.units, second.units)
    every = [*first.parameters, *second.parameters]

    def function(u):
        return abs(np.vdot(second.state(u[3:]), first.state(u[:3]))) ** 2

    value, gradient, hessian = differences(function, u, range(6))
    grid = np.array([[*(first.u + a), *(second.u + b)] for a in (1e-3, 0) for b in (2e-3, 0)])
    for columns in ([4, 0, 1, 2, 3, 5], [2, 0], [3, 5]):
        exact, _ = overlap_of(first.circuit, second.circuit, [every[k] for k in columns])
        is_twice = first.has_second_order and second.has_second_order
        reference = value, gradient[columns], hessian[np.ix_(columns, columns)] if is_twice else None
        check_every_form(exact, u * units, reference, units[columns])
        check_pairs(exact, grid, function, columns, monkeypatch, units)


def check_against_statevector(circuit, target, wrt=None):
    exact, parameters = overlap_of(circuit, target, wrt)
    x = np.random.default_rng(0).uniform(-1, 1, len(parameters))
    columns = [parameters.index(parameter) for parameter in wrt or parameters]
    check_every_form(exact, x, differences(by_statevector(circuit, target, parameters), x, columns))
    return exact


def space_of(exact):
    return type(exact._clusters[0].sweeps.space).__name__


@pytest.fixture
def networks(monkeypatch):
    """Even small circuits are contracted."""
    monkeypatch.setattr("qshift._adjoint.overlaps.FEWEST_QUBITS", 0)
    monkeypatch.setattr(amplitude, "_SECONDS_PER_AMPLITUDE", 1e9)


def mixed_gates(rng, width, parameters, length=12):
    """Standard gates of every kind, with constant, affine and curved angles."""
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.ry(parameters[qubit % len(parameters)] + qubit + 0.5, qubit)
    for name in [*rng.choice([name for name, g in GATES.items() if g.num_qubits <= width], length), "rzx", "ryy"]:
        a, b = (parameters[k] for k in rng.integers(len(parameters), size=2))
        angles = [[0.7, a, 1 - 2 * a + b, a * b.cos()][rng.integers(4)] for _ in GATES[name].params]
        circuit.append(GATES[name].base_class(*angles), rng.permutation(width)[: GATES[name].num_qubits].tolist())
    circuit.barrier()
    circuit.unitary(random_unitary(4, seed=rng), [width - 1, 0])
    return circuit


@pytest.mark.parametrize("seed", range(2))
def test_a_target_that_shares_parameters(seed):
    rng, (a, b, c) = np.random.default_rng(seed), ParameterVector("p", 3)
    check_against_statevector(mixed_gates(rng, 4, [a, b], 6), mixed_gates(rng, 4, [b, c], 6))


@pytest.mark.parametrize("tree", range(3))
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))])
def test_each_kind_of_tree_contracts_every_gate(seed, tree, networks, monkeypatch):
    along_lines = amplitude._along_lines
    monkeypatch.setattr(
        amplitude, "_along_lines", lambda *given: [list(along_lines(*given))[-tree]] if tree < 2 else []
    )
    monkeypatch.setattr(amplitude, "_VALUES_TO_IMPROVE", 0)
    rng, (a, b) = np.random.default_rng(seed), ParameterVector("p", 2)
    exact = check_against_statevector(mixed_gates(rng, 4, [a, b], 5), mixed_gates(rng, 4, [b], 5))
    assert space_of(exact) == "NetworkSpace"


@pytest.mark.parametrize("contracts", [False, True])
def test_circuits_that_do_little_or_nothing(contracts, request):
    if contracts:
        request.getfixturevalue("networks")
    t, empty, turned, flipped, phased = Parameter("t"), *(QuantumCircuit(3) for _ in range(4))
    turned.ry(t, 0)
    flipped.x(2)
    phased.rz(t, 1)
    for pair in [(turned, empty), (empty, turned), (turned, flipped), (turned, turned), (phased, empty)]:
        check_against_statevector(*pair)
    for target, value in [(empty, 1), (flipped, 0)]:
        exact, points = overlap_of(empty, target)[0], np.zeros((5, 0))
        values, gradients, hessians = exact.tensors(points, Request(0, (0, 1, 2)))
        assert_allclose([values, exact.tensors(points, Request(0, (0,)))[0]], np.full((2, 5, 1), value))
        assert (gradients.shape, hessians.shape) == ((5, 1, 0), (5, 1, 0, 0))


def test_a_vector_beyond_the_states_that_a_circuit_reaches():
    (a, b), circuit = ParameterVector("p", 2), QuantumCircuit(6)
    circuit.x(4)
    circuit.rx(a, 3)
    circuit.cx(3, 0)
    circuit.rxx(a * b, 0, 5)
    circuit.swap(1, 5)
    check_against_statevector(circuit, random_statevector(64, seed=0).data)


@pytest.mark.parametrize("kind", ["vector", "fixed", "moving"])
def test_excitations_stay_in_their_subspace(kind):
    circuit, hop = QuantumCircuit(7), SparsePauliOp(["XY", "YX"], [0.5, -0.5])
    circuit.x([1, 4])
    for qubit, angle in zip([0, 3, 1, 4, 2, 5, 3, 0], ParameterVector("t", 8), strict=True):
        circuit.append(PauliEvolutionGate(hop, angle), [qubit, qubit + 1])
    ours = list(circuit.parameters)
    target = {
        "vector": lambda: random_statevector(128, seed=1).data,
        "fixed": lambda: circuit.assign_parameters(ParameterVector("y", len(ours))),
        "moving": lambda: circuit.assign_parameters([0.3, *ours[:-1]]),
    }[kind]()
    exact, parameters = overlap_of(circuit, target, ours)
    plain = [
        transpile(side, basis_gates=["u", "cx"]) if isinstance(side, QuantumCircuit) else side
        for side in (circuit, target)
    ]
    rng, function = np.random.default_rng(0), by_statevector(*plain, parameters)
    points, vectors = rng.uniform(-0.5, 0.5, (2, len(parameters))), rng.normal(size=(2, len(ours)))
    values, gradients, hessians = (each[:, 0] for each in exact.tensors(points, Request(len(ours), (0, 1, 2))))
    assert space_of(exact) == "_ProjectingSubspace"
    assert_allclose(values, [function(x) for x in points], atol=1e-12)
    found = gradients[1] @ vectors[1], vectors[1] @ hessians[1] @ vectors[1]
    assert_allclose(found, along(function, points[1], np.pad(vectors[1], (0, len(parameters) - len(ours)))), atol=1e-7)
    assert_allclose(
        exact.hessian_product(points, vectors)[:, 0], np.einsum("pij,pj->pi", hessians, vectors), atol=1e-12
    )


@pytest.mark.parametrize("differentiated", ["angles", "amplitudes", "both"])
def test_amplitude_encodings_on_both_sides(differentiated, monkeypatch):
    from qiskit_machine_learning.circuit.library import raw_feature_vector

    t, (x, y) = Parameter("t"), (ParameterVector(name, 4) for name in "xy")
    circuit, target = (raw_feature_vector(4).assign_parameters(data) for data in (x, y))
    circuit.ry(t, 0)
    columns = {"angles": [0], "amplitudes": [5, 6, 8], "both": [0, 1, 7]}[differentiated]
    exact, _ = overlap_of(circuit, target, [[t, *x, *y][k] for k in columns])

    def function(p):
        turn = np.kron(np.eye(2), [[np.cos(p[0] / 2), -np.sin(p[0] / 2)], [np.sin(p[0] / 2), np.cos(p[0] / 2)]])
        return (p[5:] @ turn @ p[1:5]) ** 2 / (p[1:5] @ p[1:5]) / (p[5:] @ p[5:])

    rows = [[0.3, -1, 2, 0.5], [1, 1, 1, 1], [0, 0, 0.6, 0.8]]
    grid = np.array([[0.4, *first, *second] for first in rows for second in rows])
    check_every_form(exact, grid[2], differences(function, grid[2], columns))
    check_pairs(exact, grid[:-1], function, columns, monkeypatch)


def test_a_matrix_gate_whose_data_differ_between_points():
    (t, d, e), generators = ParameterVector("p", 3), [random_hermitian(4, seed=k).data for k in range(2)]
    circuit, target = QuantumCircuit(2), QuantumCircuit(2)
    circuit.ry(t, 0)
    circuit.append(MatrixOnly(generators, d), [0, 1])
    target.append(MatrixOnly(generators, e), [1, 0])
    for other in (target, target.compose(circuit)):
        exact, parameters = overlap_of(circuit, other, [t])
        function, points = by_statevector(circuit, other, parameters), np.array([[1, 2, 3], [4, 2, 5], [1, 0, 3.0]])
        gradients, hessians = exact.tensors(points, Request(1, (1, 2)))
        wanted = [along(function, x, np.eye(3)[0]) for x in points]
        assert_allclose(np.column_stack([gradients.ravel(), hessians.ravel()]), wanted, atol=1e-8)


def test_a_matrix_gate_has_a_gradient_and_refuses_a_hessian():
    t, circuit, target = Parameter("t"), QuantumCircuit(1), QuantumCircuit(1)
    circuit.ry(t, 0)
    target.append(MatrixOnly([random_hermitian(2, seed=k).data for k in range(2)], t), [0])
    f, x = qshift.Expectation(circuit, qshift.Projector(target)), np.array([0.4])
    assert_allclose(f.gradient(x).value, along(by_statevector(circuit, target, [t]), x, 1)[0])
    with pytest.raises(qshift.QShiftError, match="has only a matrix"):
        f.hessian(x)


def test_the_inverse_undoes_a_prepared_complex_state():
    t, circuit, target = Parameter("t"), QuantumCircuit(2), QuantumCircuit(2)
    circuit.rxx(t, 0, 1)
    target.initialize(random_statevector(4, seed=0))
    target.crx(t, 1, 0)
    check_against_statevector(circuit, target)


def test_the_inverse_undoes_a_trotter_step():
    t, step = Parameter("t"), QuantumCircuit(3)
    step.append(PauliEvolutionGate(SparsePauliOp(["XXI", "IZY", "YIZ"], [1, 0.6, -0.8]), t), range(3))
    values, gradients = overlap_of(step, step)[0].tensors(np.array([[0.9]]), Request(1, (0, 1)))
    assert_allclose([values.item(), gradients.item()], [1, 0], atol=1e-13)


def kernel_function(width=4):
    """Its weights scale the data, so its angles are curved. The target ends in another order of the amplitudes."""
    weights = ParameterVector("w", width)

    def feature_map(name):
        circuit = QuantumCircuit(width)
        for qubit, datum in enumerate(ParameterVector(name, width)):
            circuit.ry(weights[qubit] * datum, qubit)
            circuit.rzx(datum + weights[0], qubit, qubit - 1)
        return circuit

    circuit, target = feature_map("x"), feature_map("y")
    target.cx(0, 2)
    return circuit, target, list(weights)


@pytest.mark.parametrize("side", [512, 3])
@pytest.mark.parametrize("pattern", ["grid", "triangle", "scattered"])
def test_a_kernel_matrix_makes_each_state_once_for_each_band(pattern, side, monkeypatch):
    circuit, target, weights = kernel_function()
    (exact, parameters), rng = overlap_of(circuit, target, weights), np.random.default_rng(0)
    i, j = {"grid": np.indices((7, 7)), "triangle": np.triu_indices(7), "scattered": rng.integers(7, size=(2, 30))}[
        pattern
    ]
    w, rows, columns = rng.normal(size=4), *rng.normal(size=(2, 7, 4))
    points = np.array([[*w, *rows[a], *columns[b]] for a, b in zip(i.ravel(), j.ravel(), strict=True)])
    monkeypatch.setattr(inner_products, "_LONGEST_SIDE", side)
    check_pairs(exact, points, by_statevector(circuit, target, parameters), range(4), monkeypatch)

    swept, made, at = exact.tensors(points, Request(4, (1, 2)))[0], [], type(exact._kets).at
    monkeypatch.setattr(type(exact._kets), "at", lambda self, data, order: made.extend(data) or at(self, data, order))
    assert_allclose(exact._pairs.overlaps(points, 1, np.inf)[1], swept[:, 0], atol=1e-13)
    assert 7 < len(made) <= 7 + 7 * -(-7 // side)


def test_a_set_paired_with_itself(monkeypatch):
    circuit, _, weights = kernel_function()
    target = circuit.assign_parameters([*weights, *ParameterVector("y", 4)])
    (exact, parameters), rows = overlap_of(circuit, target, weights), np.random.default_rng(0).normal(size=(5, 4))
    points = np.array([[*rows[0], *first, *second] for first in rows[1:] for second in rows[:0:-1]])
    check_pairs(exact, points, by_statevector(circuit, target, parameters), range(4), monkeypatch)


def test_rows_whose_hashes_collide_stay_apart(monkeypatch):
    monkeypatch.setattr(inner_products, "_GOLDEN", np.uint64(1))
    rows, numbers = inner_products._distinct(data := np.array([[1.0, 2], [2, 1], [1, 2]]))
    assert len(rows) == 2
    assert np.array_equal(rows[numbers], data)


def test_each_point_of_a_batch_may_have_its_own_target(monkeypatch):
    monkeypatch.setattr("qshift._adjoint.projector_space._AMPLITUDES_AT_ONCE", 16)
    circuit, target = real_amplitudes(3, reps=1), efficient_su2(3, reps=1, parameter_prefix="y")
    (exact, parameters), rng = overlap_of(circuit, target, list(circuit.parameters)), np.random.default_rng(0)
    points, vectors, weights = rng.normal(size=(5, 18)), rng.normal(size=(5, 6)), rng.normal(size=(5, 1))
    function = by_statevector(circuit, target, parameters)
    wanted = np.array([along(function, x, np.pad(v, (0, 12))) for x, v in zip(points, vectors, strict=True)])
    found = exact.weighted_gradient(points, weights), exact.weighted_hessian_product(points, weights, vectors)
    assert_allclose(np.einsum("opi,pi->po", found, vectors), weights * wanted, atol=1e-7)
    for x in points[:2]:  # The target that is kept gives way to the next.
        assert_allclose(exact.tensors(x[None], Request(6, (0,)))[0], function(x))


def test_a_state_of_many_tiles_gives_the_same_on_any_number_of_threads(monkeypatch):
    circuit, rng = efficient_su2(15, reps=1, entanglement="circular"), np.random.default_rng(0)
    x, vector = rng.uniform(-0.3, 0.3, (2, 60))
    target = Statevector(circuit.assign_parameters(x / 2)).data
    (exact, parameters), found = overlap_of(circuit, target), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        value, gradient = exact.tensors(x[None], Request(60, (0, 1)))
        found.append(
            [value.item(), gradient[0, 0] @ vector, exact.hessian_product(x[None], vector[None])[0, 0] @ vector]
        )
    function = by_statevector(circuit, target, parameters)
    assert_allclose(found, [[function(x), *along(function, x, vector)]] * 2, rtol=1e-7)
    assert_allclose(*found, rtol=1e-14)


def test_a_third_derivative_from_jets():
    (a, b), circuit, target = ParameterVector("p", 2), QuantumCircuit(1), QuantumCircuit(1)
    circuit.ry(a, 0)
    target.ry(b, 0)
    for wrt, signs in (([a, b], np.array([1, -1])), ([a], np.array([1]))):
        exact, vectors = overlap_of(circuit, target, wrt)[0], np.array([[[1.0, 3], [-2, 0.5]]])[..., : len(wrt)]
        assert exact.serves_contracted(3)
        wanted = np.sin(0.9 - 0.2) / 2 * (vectors[0] @ signs).prod() * signs  # f = (1 + cos(a − b))/2
        assert_allclose(exact.contracted(np.array([[0.9, 0.2]]), vectors, None)[0, 0], wanted)


def test_a_mixed_state_is_left_to_pubs():
    circuit = QuantumCircuit(1, 1)
    circuit.ry(Parameter("t"), 0)
    circuit.measure(0, 0)
    circuit.h(0)
    for target in (np.array([1, 0j]), real_amplitudes(1)):
        exact, _ = overlap_of(circuit, target)
        assert not exact.serves_products
        assert not exact.serves(Request(1, (0,)))


@pytest.mark.parametrize(("angle", "most"), [(0.2, 1), (1.57, 1e-30)])
def test_a_ring_of_120_qubits_in_closed_form(angle, most):
    """⟨+|Π RZZ(θₖ)|+⟩ on a ring of 4n qubits is Π cos(θₖ/2) + Π sin(θₖ/2)."""
    width, rng, plus = 120, np.random.default_rng(0), QuantumCircuit(120)
    plus.h(range(width))
    circuit, angles = plus.copy(), ParameterVector("t", width)
    for k in rng.permutation(width).tolist():
        circuit.rzz(angles[k], k, (k + 1) % width)
    x, vector = angle + rng.uniform(-0.1, 0.1, width), rng.normal(size=width)
    terms, rates = (
        np.array([np.cos(x / 2).prod(), np.sin(x / 2).prod()]),
        np.array([-np.tan(x / 2), 1 / np.tan(x / 2)]) / 2,
    )
    amplitude, slopes = terms.sum(), terms @ rates
    bends = np.einsum("t,ti,tj->ij", terms, rates, rates)
    np.fill_diagonal(bends, -amplitude / 4)
    hessian = 2 * np.outer(slopes, slopes) + 2 * amplitude * bends

    f = qshift.Expectation(circuit, qshift.Projector(plus))
    assert 0 < f(x) < most
    assert_allclose(f(x), amplitude**2, rtol=1e-11)
    assert_allclose(f.gradient(x).value, 2 * amplitude * slopes, rtol=1e-10)
    assert_allclose(
        overlap_of(circuit, plus)[0].hessian_product(x[None], vector[None])[0, 0], hessian @ vector, rtol=1e-9
    )
    assert_allclose(
        f.derivative(x, indices=[(3, 70), (5,)]).value, [hessian[3, 70], 2 * amplitude * slopes[5]], rtol=1e-9
    )


def test_a_pub_gets_a_network_only_if_it_reads_every_wire():
    t, circuit = Parameter("t"), QuantumCircuit(40)
    circuit.ry(t, range(40))
    circuit.cx(range(39), range(1, 40))  # It maps only all zeros to all zeros.
    model, points = Model(circuit, None), np.array([[0.3], [2.9]])
    cone = Subcircuit(model.gates, range(40))
    assert amplitude.network_for_pub(cone, range(39)) is None
    chances = amplitude.network_for_pub(cone, range(40)).means(model.angles(points), np.ones((2, 1), dtype=bool))
    assert_allclose(chances, np.cos(points / 2) ** 80, rtol=1e-12)


@pytest.mark.slow
def test_a_network_of_17_qubits_is_chosen_and_agrees_with_statevector():
    circuit, rng = efficient_su2(17, reps=2), np.random.default_rng(0)
    x, vector = rng.uniform(-0.3, 0.3, (2, circuit.num_parameters))
    target = circuit.assign_parameters(x / 2)
    exact, parameters = overlap_of(circuit, target)
    assert space_of(exact) == "NetworkSpace"
    found = exact.weighted_gradient(x[None], np.ones((1, 1)))[0], exact.hessian_product(x[None], vector[None])[0, 0]
    function = by_statevector(circuit, Statevector(target).data, parameters)
    assert_allclose(np.array(found) @ vector, along(function, x, vector), rtol=1e-7)


@pytest.mark.slow
def test_a_wide_and_deep_overlap_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    cost = SparsePauliOp.from_sparse_list([("ZZ", rng.permutation(60)[:2].tolist(), 1) for _ in range(200)], 60)
    circuit = qaoa_ansatz(cost, reps=3)
    f = qshift.Expectation(circuit, qshift.Projector(circuit.assign_parameters(np.full(6, 0.1))))
    with pytest.raises(qshift.QShiftError, match="60 entangled qubits"):
        f.gradient(np.full(6, 0.2))
