"""Against PyTorch's own gradient checkers, and against Qiskit's ``Statevector``. Run by `make test-torch`."""

import copy
import io
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import qshift
from benchmarks.wide_workloads import dense_maxcut
from qshift.interop.torch import Layer, as_function
from tests.helpers import SpyEstimator, one_rotation
from tests.interop.models import INPUTS, KINDS, POINT, ROWS, WEIGHTS, batch_gradients, loss, loss_derivatives, model


@pytest.mark.parametrize("kind", KINDS)
def test_pytorchs_own_checkers(kind):
    function = as_function(model(kind))

    def network(rows, weights):
        return function({INPUTS: rows, "w": weights})

    inputs = [torch.tensor(each, requires_grad=True) for each in (ROWS[:2], POINT[2:])]
    assert gradcheck(network, inputs, check_forward_ad=True)
    assert gradgradcheck(network, inputs, check_fwd_over_rev=True)


@pytest.mark.parametrize(
    ("kind", "primitive"), [("expectation", None), ("expectation", StatevectorEstimator()), ("distribution", None)]
)
def test_hessians_by_every_route(kind, primitive):
    function, x = as_function(model(kind, primitive)), torch.tensor(POINT)

    def objective(x):
        return loss(function(x))

    gradient, hessian = loss_derivatives(kind)
    assert_allclose(torch.func.grad(objective)(x), gradient, atol=1e-10)
    assert_allclose(torch.func.hessian(objective)(x), hessian, atol=1e-8)
    assert_allclose(torch.func.jacrev(torch.func.jacrev(objective))(x), hessian, atol=1e-8)
    assert_allclose(torch.func.jacfwd(torch.func.jacfwd(objective))(x), hessian, atol=1e-8)
    assert_allclose(torch.autograd.functional.hessian(objective, x), hessian, atol=1e-8)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_layers_backward_pass_is_one_job(mapped, dtype):
    layer = Layer(model("expectation", spy := SpyEstimator(), wrt=WEIGHTS), torch.tensor(POINT[2:], dtype=dtype))
    rows = torch.tensor(ROWS, dtype=dtype, requires_grad=True)
    loss(values := (torch.vmap(layer) if mapped else layer)(rows)).backward()
    for ours, theirs in zip((rows.grad, layer.weight.grad), batch_gradients("expectation"), strict=True):
        assert_allclose(ours, theirs, atol=50 * torch.finfo(dtype).eps + 1e-10)
    assert (values.dtype, values.shape, len(spy.jobs)) == (dtype, (3, 2), 2)


def test_inputs_that_need_no_gradient_cost_none():
    f = model("expectation", spy := SpyEstimator(), wrt=WEIGHTS)
    loss(Layer(f)(torch.tensor(ROWS))).backward()
    assert spy.evaluations == len(ROWS) * (1 + f.plan(1).cost.evaluations)


def test_a_model_with_shots_trains_and_is_saved():
    torch.manual_seed(0)
    layer = Layer(model("distribution", qshift.LocalSampler(seed=1), wrt=WEIGHTS), qubits=[1], shots=500)
    network, rows = torch.nn.Sequential(torch.nn.Linear(1, 2), layer), torch.tensor([[-1.0], [1.0]])
    optimizer = torch.optim.Adam(network.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        loss(network(rows) - torch.eye(2)).backward()
        optimizer.step()
    torch.save(copy.deepcopy(network), file := io.BytesIO())
    restored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert (restored(rows).diagonal() > 0.9).all()
    assert list(restored.state_dict()) == ["0.weight", "0.bias", "1.weight"]


def test_compiled_models_and_lists_of_tensors_keep_their_gradients():
    cosine, x = as_function(qshift.Expectation(one_rotation(), "Z")), torch.tensor(0.3, requires_grad=True)
    torch.compile(lambda x: 2 * cosine([3 * x]), backend="aot_eager")(x).backward()
    assert_allclose(x.grad, -6 * np.sin(0.9), rtol=1e-6)


def test_constants_do_not_widen_the_precision():
    x = {INPUTS: ROWS, WEIGHTS: torch.tensor([0.7, -0.9])}
    assert as_function(model("expectation"))(x).dtype == torch.float32


def test_wrong_shapes_name_the_cure():
    with pytest.raises(qshift.QShiftError, match="wrt="):
        Layer(model("expectation"))(torch.tensor(ROWS))
    with pytest.raises(qshift.QShiftError, match="has 2 parameters"):
        Layer(model("expectation", wrt=WEIGHTS), [1, 2, 3])


@pytest.mark.parametrize("name", ["machine-learning.md", "migrating.md"])
def test_the_manuals_examples_that_need_pytorch(name):
    """They are fenced as `py`, so that `make test` passes them over."""
    page = (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```py(?:thon)?\n(.*?)^```", page, flags=re.DOTALL | re.MULTILINE)), namespace := {})
    assert namespace["torch"] is torch


X, V = torch.tensor([[0.5], [1.0]], dtype=torch.float64), torch.tensor([[2.0], [3.0]], dtype=torch.float64)


def cosine():
    return as_function(qshift.Expectation(one_rotation(), "Z"))


def slope(function):
    return torch.autograd.grad(function(x := V.clone().requires_grad_()).sum(), x)[0]


def trace_backward(backward):
    return make_fx(lambda v: backward(v))(V[:, 0])


def square(function):
    return lambda x: function(x).sum() ** 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    "use",
    [
        lambda g: func.jvp(lambda x: func.jvp(g, (x,), (x * x,))[1], (X,), (V,))[1],
        lambda g: func.jacfwd(func.jacfwd(func.jacrev(square(g))))(X),
        lambda g: func.jacrev(func.jacfwd(func.jacrev(square(g))))(X),
        lambda g: func.jacfwd(func.jacrev(func.jacfwd(square(g))))(X),
        lambda g: func.jacfwd(func.jacfwd(lambda x: g(x.sin())))(X),
        lambda g: slope(lambda x: checkpoint(g, x, use_reentrant=False)),
        lambda g: slope(torch.jit.trace(lambda x: g(x), X)),
        lambda g: torch.compile(func.grad(square(g)), backend="aot_eager")(X),
        lambda g: torch.compile(slope, backend="aot_eager")(g),
        lambda g: torch.autocast("cpu")(slope)(g),
        lambda g: torch.inference_mode()(lambda: g(X))(),
        lambda g: g(X.to("meta")).shape,
    ],
)
def test_transformations_treat_it_as_they_do_the_cosine(use):
    assert_allclose(use(cosine()), use(lambda x: x[..., 0].cos()), atol=1e-10)


def test_nested_lists_keep_their_tangents():
    assert_allclose(func.jvp(lambda x: cosine()([[x[0, 0]], [x[1, 0]]]), (X,), (V,))[1], (-X.sin() * V)[:, 0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("is_layer", [False, True])
@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda g: func.linearize(g, X), "graph"),
        (lambda g: make_fx(lambda x: g(x))(X), "graph"),
        (lambda g: make_fx(lambda x: g(x), pre_dispatch=True)(X), "graph"),
        (lambda g: trace_backward(func.vjp(g, X)[1]), "graph"),
        (lambda g: torch.export.export(Calling(g), (X,)), "graph"),
        (lambda g: torch.fx.symbolic_trace(Calling(g)), "graph"),
        (torch.jit.script, "graph"),
        (lambda g: func.functionalize(g)(X), "functionalize"),
        (lambda g: torch.autograd.functional.jacobian(g, X, vectorize=True), "jacrev"),
        (lambda g: g(X.to_sparse()), "dense"),
    ],
)
def test_other_transformations_are_refused(use, message, is_layer):
    f = qshift.Expectation(one_rotation(lambda t: t + Parameter("w")), "Z", wrt="w")
    with pytest.raises(qshift.QShiftError, match=message):
        use(Layer(f) if is_layer else cosine())


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_a_noisy_function_to_the_third_order():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.2, 1), ["rx", "ry"])
    g = as_function(qshift.Expectation(one_rotation(), "Z", estimator=qshift.LocalEstimator(noise_model=noise)))
    t = torch.tensor([0.4], dtype=torch.float64, requires_grad=True)
    derivative = g(t)
    for order in (1, 2, 3):
        (derivative,) = torch.autograd.grad(derivative.sum(), t, create_graph=True)
        assert derivative.item() == pytest.approx(0.8 * np.cos(0.4 + order * np.pi / 2))


def test_a_wide_circuit_is_differentiated_twice_with_no_pubs(monkeypatch):
    monkeypatch.delattr(qshift.LocalEstimator, "run")
    function = as_function(qshift.Expectation(*dense_maxcut(36, 0.4)))
    x = torch.tensor([0.4, 0.1], dtype=torch.float64, requires_grad=True)
    assert gradcheck(function, [x], check_forward_ad=True)
    assert gradgradcheck(function, [x], check_fwd_over_rev=True)
