"""quimb's exact contraction and monoprop's Pauli propagation, each in a process that is stopped at a time limit."""

import multiprocessing
import time
from functools import partial

import numpy as np
from qiskit import transpile
from qiskit.circuit import ParameterExpression

import qshift
from benchmarks.wide_workloads import cpu_time, point

SAMPLED_TERMS = 3
WIDEST = 26  # The bits of quimb's largest tensor.


def within_the_limit(seconds, peer, *arguments):
    """What a generator yields before the time is up."""
    context = multiprocessing.get_context("spawn")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=_send_all, args=(sending, peer, arguments))
    process.start()
    sending.close()
    found, deadline = [], time.monotonic() + seconds
    try:
        while receiving.poll(max(0, deadline - time.monotonic())):
            found.append(receiving.recv())
    except EOFError:
        process.join()
        if process.exitcode:
            raise RuntimeError(f"{peer.__name__} failed.") from None
    finally:
        process.kill()
        process.join()
    return found


def _send_all(pipe, peer, arguments):
    for result in peer(*arguments):
        pipe.send(result)


def quimb_seconds(circuit, observable):
    """The times of some random terms, forward and back: with PyTorch, and then compiled by JAX; infinite if too wide.

    Simplifying a network, finding its tree, compiling, and the way from the tensors to the angles are all left out.
    """
    import jax
    import quimb
    import quimb.tensor as qtn
    import torch

    jax.config.update("jax_enable_x64", True)
    x, theirs = point(circuit), qtn.Circuit(circuit.num_qubits)
    plain = transpile(circuit, basis_gates=["h", "rx", "ry", "rz", "rzz", "cx"], optimization_level=0)
    for gate in plain.assign_parameters(x).data:
        theirs.apply_gate(gate.name.upper(), *gate.params, *(plain.find_bit(qubit).index for qubit in gate.qubits))
    networks = []
    for term in np.random.default_rng(0).permutation(len(observable))[:SAMPLED_TERMS]:
        ((letters, qubits, weight),) = observable[term].to_sparse_list()
        operator = quimb.kron(*map(quimb.pauli, letters))
        found = theirs.local_expectation(operator, qubits, optimize="random-greedy", rehearse=True)
        if found["W"] > WIDEST:
            yield "PyTorch", np.inf
            return
        tree, arrays = found["tree"].subtree_reconfigure(), [np.array(array) for array in found["tn"].arrays]
        mean = weight.real * tree.contract(arrays).real * 10.0 ** found["tn"].exponent
        np.testing.assert_allclose(mean, qshift.Expectation(circuit, observable[term])(x), atol=1e-8)
        tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
        yield "PyTorch", cpu_time(lambda tree=tree, tensors=tensors: tree.contract(tensors).real.backward(), 3)[0]
        networks.append((tree, jax.device_put(arrays)))
    for tree, arrays in networks:
        compiled = jax.jit(jax.value_and_grad(lambda arrays, tree=tree: tree.contract(arrays, backend="jax").real))
        yield "JAX", cpu_time(lambda run=compiled, arrays=arrays: jax.block_until_ready(run(arrays)), 4)[0]


def monoprop_gradients(circuit, observable, exact):
    """At ever finer thresholds down to an error of 1%, the time and the relative error of a gradient.

    Its graph is built beforehand at this very point, and pared down to what the result needs. That is left out.
    """
    from monoprop import PauliPropagator
    from monoprop.qiskit_conversion import from_qiskit_circuit, from_qiskit_operator

    plain = transpile(circuit, basis_gates=["rx", "ry", "rz", "rzz"], optimization_level=0)
    columns, slopes = {p: k for k, p in enumerate(plain.parameters)}, np.zeros((len(plain), len(exact)))
    for row, gate in enumerate(plain.data):
        for parameter in gate.params[0].parameters if isinstance(gate.params[0], ParameterExpression) else ():
            slopes[row, columns[parameter]] = gate.params[0].gradient(parameter)
    theirs = from_qiskit_circuit(plain.assign_parameters(point(circuit)), [])
    operator = from_qiskit_operator(observable)
    for threshold in 10 ** -np.arange(1.5, 12, 0.5):
        propagator = PauliPropagator(operator, [], cutoff=circuit.num_qubits, lower_atol=threshold)
        propagator.build_graph(theirs, seed_parameters=theirs.parameters)
        run = propagator.expectation_value_and_gradient_functional(pare_threshold=1e-10)
        elapsed, (_, gradient) = cpu_time(partial(run, theirs.parameters), 2)
        yield elapsed, (error := np.linalg.norm(gradient @ slopes - exact) / np.linalg.norm(exact))
        if error <= 0.01:
            return
