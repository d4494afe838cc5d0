"""Each recipe runs on its own, and its result is checked against something that qshift did not compute."""

import re

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator

from tests.package.test_manual import RECIPES, examples
from tests.quantities.reference import sorted_tail

TITLES = re.findall(r"^## (.*)", RECIPES.read_text(encoding="utf-8"), flags=re.MULTILINE)
CODE = dict(zip(TITLES, examples(RECIPES), strict=True))


def qaoa(share_cut, **_):
    """Two layers cut 75.59% of the edges of a tree of degree 3 (Wurtz and Love). Short cycles change that little."""
    assert share_cut == pytest.approx(0.7559, abs=0.005)


def cvar(circuit, cost, result, graph, best_cut, **_):
    costs, state = cost.to_matrix(sparse=True).diagonal().real, Statevector(circuit.assign_parameters(result.x))
    tail = sorted_tail(state.probabilities(), costs, 0.1)
    assert tail == pytest.approx(result.fun, abs=5 * result.fun_error)
    assert tail < 0.9 * costs.min()
    assert best_cut == (len(graph.edges) - costs.min()) / 2


def adapt(hamiltonian, result, **_):
    assert result.fun == pytest.approx(np.linalg.eigvalsh(hamiltonian.to_matrix())[0], abs=1e-3)


def excited_states(hamiltonian, energies, **_):
    np.testing.assert_allclose(energies, np.linalg.eigvalsh(hamiltonian.to_matrix())[:3], atol=1e-4)


def compiling(ansatz, target, f, result, **_):
    undone = ansatz.assign_parameters(result.x).compose(target.inverse())
    undone.save_amplitudes_squared([0])
    (overlap,) = AerSimulator(method="matrix_product_state").run(undone).result().data()["amplitudes_squared"]
    assert f(result.x) == pytest.approx(overlap, abs=1e-6)
    assert overlap > 0.99


def kernel(template, data, ideal, result, **_):
    states = np.array([Statevector(template.assign_parameters(row * result.weights)).data for row in data])
    matrix = np.abs(states.conj() @ states.T) ** 2
    assert -result.fun == pytest.approx(np.sum(matrix * ideal) / np.linalg.norm(matrix) / 40)
    assert abs(result.weights[2]) < 1e-3


def response(force, polarizability, **_):
    """PySCF's full configuration interaction gives these by finite differences."""
    assert force == pytest.approx(-0.005292, abs=2e-5)
    assert polarizability == pytest.approx(2.77955, abs=1e-3)


def correlation_encoding(sides, a, b, **_):
    """A random assignment cuts 22.5 ± 3.4 edges."""
    assert np.sum(sides[a] != sides[b]) >= 35


CHECKS = (qaoa, cvar, adapt, excited_states, compiling, kernel, response, correlation_encoding)
SLOW = (qaoa, compiling, correlation_encoding)


@pytest.mark.parametrize(
    ("title", "check"),
    [
        pytest.param(title, check, id=title, marks=[pytest.mark.slow] * (check in SLOW))
        for title, check in zip(TITLES, CHECKS, strict=True)
    ],
)
def test_a_recipe_gives_the_right_answer(title, check):
    exec(compile(CODE[title], title, "exec"), names := {})
    check(**names)
