"""Hamiltonians that only the benchmarks need. PySCF and ffsim compute each once, into `build`."""

import json
from pathlib import Path

from qiskit.quantum_info import PauliList, SparsePauliOp

from examples.workloads import uccsd_ansatz

# The atoms in ångström, and the number of frozen core orbitals.
MOLECULES = {
    "lih": ("Li 0 0 0; H 0 0 1.595", 0),
    "n2": ("N 0 0 0; N 0 0 1.098", 0),
    "c2h4": ("C 0 0 .667; C 0 0 -.667; H 0 .923 1.232; H 0 -.923 1.232; H 0 .923 -1.232; H 0 -.923 -1.232", 2),
}


def large_uccsd(name):
    """The UCCSD ansatz and the Hamiltonian of one of the ``MOLECULES``, in STO-3G with interleaved spins."""
    path = Path(__file__).parents[1] / "build" / "molecules" / f"{name}.json"
    if not path.exists():
        electrons, hamiltonian = _computed(*MOLECULES[name])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([electrons, [(label, c.real) for label, c in hamiltonian.to_list()]]))
    electrons, terms = json.loads(path.read_text())
    return uccsd_ansatz(len(terms[0][0]), electrons), SparsePauliOp.from_list(terms)


def in_a_field(atoms):
    """The UCCSD ansatz, the Hamiltonian, the sum of the electrons' z, and the exact energy as a function of a field."""
    import ffsim
    from pyscf import fci

    field, data = _hartree_fock(atoms, 0)
    z = field.mo_coeff.T @ field.mol.intor("int1e_r")[2] @ field.mo_coeff
    one, two = data.hamiltonian.one_body_tensor, data.hamiltonian.two_body_tensor
    operators = (_on_qubits(each, data.norb) for each in (data.hamiltonian, ffsim.MolecularHamiltonian(z, 0 * two)))

    def energy(strength):
        return fci.direct_spin1.kernel(one + strength * z, two, data.norb, data.nelec, tol=1e-14)[0]

    return uccsd_ansatz(2 * data.norb, sum(data.nelec)), *operators, energy


def _computed(atoms, frozen):
    _, data = _hartree_fock(atoms, frozen)
    return sum(data.nelec), _on_qubits(data.hamiltonian, data.norb)


def _hartree_fock(atoms, frozen):
    import ffsim
    from pyscf import gto, scf

    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)).run()
    return field, ffsim.MolecularData.from_scf(field, active_space=range(frozen, field.mol.nao))


def _on_qubits(operator, orbitals):
    import ffsim

    # ffsim lists one spin after the other. To interleave them, each spin orbital is given to it as an α orbital.
    interleaved = {
        tuple(ffsim.FermionAction(creates, False, 2 * orbital + spin) for creates, spin, orbital in term): weight
        for term, weight in ffsim.fermion_operator(operator).items()
        if abs(weight) > 1e-12
    }
    qubits = 2 * orbitals
    wide = ffsim.qiskit.jordan_wigner(ffsim.FermionOperator(interleaved), norb=qubits).simplify(1e-10)
    strings = PauliList.from_symplectic(wide.paulis.z[:, :qubits], wide.paulis.x[:, :qubits])
    return SparsePauliOp(strings, wide.coeffs)
