"""LiH's polarizability along its bond, from one Hessian, beside full configuration interaction in a finite field."""

import time

import numpy as np
from qiskit.circuit import Parameter

import qshift
from benchmarks.common import describe, seconds, table, verdict
from benchmarks.molecules import in_a_field

ATOMS, FIELD, TOLERANCE = "Li 0 0 0; H 0 0 1.6", 1e-3, 0.01


def polarizability(ansatz, hamiltonian, dipole):
    """Minus the second derivative of the least energy by the field. The field is the last parameter."""
    ground = qshift.minimize(qshift.Expectation(ansatz, hamiltonian), np.zeros(ansatz.num_parameters), "auto")
    f = qshift.Expectation(ansatz, hamiltonian + dipole * Parameter("field"))
    hessian = f.hessian(np.append(ground.x, 0)).value
    return hessian[-1, :-1] @ np.linalg.solve(hessian[:-1, :-1], hessian[:-1, -1]) - hessian[-1, -1]


def rows():
    *problem, exact_energy = in_a_field(ATOMS)
    exact = -(exact_energy(FIELD) - 2 * exact_energy(0) + exact_energy(-FIELD)) / FIELD**2
    for label in ("First in the process", "Again, from the circuit"):
        start = time.perf_counter()
        found = polarizability(*problem)
        elapsed, error = time.perf_counter() - start, abs(found / exact - 1)
        yield label, f"{found:.3f}", f"{exact:.3f}", f"{error:.2%}, {verdict(error < TOLERANCE)}", seconds(elapsed)


if __name__ == "__main__":
    describe("pyscf", "ffsim")
    table("Polarizability in atomic units", ["Run", "UCCSD", "Full CI", "Difference", "Time"], rows())
