"""``minimize`` from end to end: its arguments, then the steps that a journal has stored, and then new ones."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from .._circuit.model import Model
from .._circuit.parameters import PointLike
from .._common.errors import InputError, InputTypeError, noting_caveats, positive_number, whole_number
from .._common.progress import progress_bar
from .._expectation import Expectation
from .._journal.requests import Question
from .._pipeline.replay import SAME_ANGLE, rule_in_words, shots_in_words
from .._pipeline.setup import Connection, Measurable, Setup, setup_of
from .._quantities.state import StateSetup
from .._rules.parameter_shift import DEFAULT_RULE, Rule
from .._shots.forms import ShotBudget, checked_shots
from .._simulator.primitive import with_noise
from .._simulator.sampler import LocalSampler
from .._state import VariationalState
from .choices import Choices, MethodName
from .loop import Ending, Run
from .measurement import BoundsLike, Box
from .methods.fixed_rate import RegularizationLike
from .mitigation import calibration_pays
from .objective import Metric
from .outputs import Outputs
from .pacing import ShotsLike
from .progress import Progress, Status
from .stored_calls import Diverged, Tape, WatchedFunctions
from .stored_steps import Followed, RunLimits, StoredSteps, shots_as_data
from .training import Training

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SAME_EXACT_START = 1e-12  # Radians. An exact run is found again only from a start that differs in its last bits.


def minimize(
    f: Expectation | VariationalState,
    x0: PointLike,
    method: MethodName = "newton",
    *,
    learning_rate: float | None = None,
    regularization: RegularizationLike = None,
    epsilon: float | None = None,
    state: VariationalState | None = None,
    approximation: Literal["diagonal", "block-diagonal"] | None = None,
    loss: Callable[..., float] | None = None,
    rule: Rule = DEFAULT_RULE,
    shots: ShotsLike = None,
    tol: float | None = None,
    max_steps: int = 200,
    max_shots: int | None = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    track_values: bool = False,
    bounds: BoundsLike = None,
    loss_gradient: Callable[..., Any] | None = None,
    batch_size: int | None = None,
) -> OptimizeResult:
    """Minimize an expectation value, or a loss built on several or on a distribution.

    Args:
        f: The function; or with a ``loss``, a state, whose values are its ``probabilities``. Only the parameters in
            its ``wrt`` move, and its ``jobs`` options apply. With ``mitigation``, the final value is always
            calibrated, and the steps are where that pays.
        x0: The start, with every parameter. With a ``loss`` it can be a batch whose points differ in data alone.
        method: ``"auto"`` needs no tuning: it is L-BFGS on exact values, and otherwise plans its shots and jobs for
            the least bill. ``"gradient-descent"``, ``"newton"``, ``"diagonal-newton"`` and ``"natural-gradient"``
            take steps θ − η·A⁻¹∇f, where A is the identity, the Hessian, its diagonal or the metric. The others are
            ``"l-bfgs"``, for exact values, ``"adam"``, and ``"rotosolve"``, whose step is a sweep of all parameters.
        learning_rate: η, also Adam's. Given this and a ``regularization``, the update is the paper's. By default a
            trust region sets the length of each step, and Adam's rate falls from 0.15 radians.
        regularization: ``"shift"`` for A + ε·1, ``"clip"`` to raise eigenvalues to ε, ``"max-eigenvalue"`` for
            that eigenvalue times 1, or a function from A to A′, both ``(m, m)``. By default the absolute
            eigenvalues are kept above their noise. Gradient descent has no use for it.
        epsilon: ε. By default a tenth of the largest eigenvalue.
        state: The source of the natural gradient's metric. It can be left out on the embedded simulator.
        approximation: The approximation of that metric.
        loss: A function from the array ``f(x)`` to one number. With no ``loss_gradient`` it is differentiated
            numerically, at no cost in shots.
        rule: The derivative rule.
        shots: For each step, ``None``, an int or a ``TargetError``. Or a schedule: a list whose last entry repeats,
            or a function of the step number, with any form of shots. Or ``"adaptive"``: few at first, more as the
            gradient sinks into its noise, up to 4,096 unless ``tol`` or ``max_shots`` is given. A bare
            ``ShotBudget`` is for the whole run, which is then adaptive. Under ``"auto"``, ``None`` is adaptive too if
            the primitive samples or ``max_shots`` is given.
        tol: Stop once the gradient, with its error, is below this. By default 10⁻⁶ of the observable's largest
            coefficient. A run also stops once its shots no longer grow and the gradient stays within its error
            bars. 0 turns both off.
        max_steps: The most steps to take.
        max_shots: The most shots to spend in all. ``"auto"``, and adaptive shots with a ``tol``, default to
            ``TargetError``'s cap.
        callback: Gets the result so far after each step. It stops the run by returning ``True``.
        track_values: Whether to spend one more evaluation a step on the value, where the method has no need of
            it: descent, natural gradient and Adam with a given learning rate.
        bounds: A ``(low, high)`` for each parameter in ``wrt``, with ``None`` for no bound, or SciPy's ``Bounds``.
            A start outside is moved onto them. Every step ends within them; shifted evaluations need not.
        loss_gradient: A function from the same array to ∂loss/∂values, in its shape.
        batch_size: How many rows of ``x0`` each step takes, from shuffled passes that are the same in every run.
            The loss and its gradient are then called with ``(values, rows)``, where ``rows`` holds the indices.
            The run takes ``max_steps`` steps, and its final value is over all rows.

    Returns:
        A SciPy ``OptimizeResult``: ``x`` in the shape of ``x0``; ``weights``, the m trained parameters alone; ``fun``
        and ``fun_error`` there; ``jac``, NaN if it was not measured there; ``nit``; ``nfev`` and ``cost``;
        ``history``; ``success``, ``message`` and ``status`` (0 converged, 1 steps, 2 shots, 3 callback,
        4 interrupted, 6 at rest, but not at a known minimum). After Ctrl-C it holds the progress so far.

    Raises:
        QShiftError: For bad input, before any job. An error during the run carries the progress as ``error.result``.

    Example:
        >>> result = qshift.minimize(f, [2.0], "auto")  # f = cos t
        >>> result.x.round(5), round(result.fun, 9), result.success
        (array([3.14159]), -1.0, True)
    """
    if not isinstance(f, Expectation | VariationalState):
        raise InputTypeError(
            f"f must be a qshift.Expectation or VariationalState, not {type(f).__name__}. Add a loss with loss=."
        )
    for name, function in (("loss", loss), ("loss_gradient", loss_gradient), ("callback", callback)):
        if function is not None and not callable(function):
            raise InputTypeError(f"{name} must be a function, not {function!r}.")
    if isinstance(f, VariationalState) and loss is None:
        raise InputError("A state has no value to minimize. Add loss=, a function of its probabilities.")
    max_shots = None if max_shots is None else ShotBudget(max_shots).total
    if isinstance(shots, ShotBudget):
        max_shots, shots = min(shots.total, max_shots or shots.total), "adaptive"
    setup: Any = setup_of(f)  # type: ignore[misc]
    functions = WatchedFunctions()
    if setup.replay.journal:
        loss, loss_gradient = functions.watch("loss", loss), functions.watch("loss_gradient", loss_gradient)
        regularization = functions.watch("regularization", regularization)
        shots = functions.watch("shots", shots, shots_as_data)
    choices = Choices(
        name=method,
        learning_rate=None if learning_rate is None else positive_number("learning_rate", learning_rate),
        regularization=regularization,
        epsilon=epsilon,
        metric=_metric(f, method, state, approximation),
        shots=shots,
        tolerance=tol and positive_number("tol", tol),
        max_steps=whole_number("max_steps", max_steps, 0),
        max_shots=max_shots,
        track_values=track_values,
    )
    tape = Tape([setup] if choices.metric is None else [setup, choices.metric.state])
    outputs = Outputs(setup, x0, rule, tape, calibration_pays(setup, choices, rule, loss is not None))
    training = Training(outputs, loss, loss_gradient, batch_size)
    box = Box.checked(bounds, setup.model.parameters)
    if loss is None:
        _refuse_endless_descent(setup, box)
    return _Minimization(choices, training, outputs, box, functions).result(callback)


def _refuse_endless_descent(setup: Setup, box: Box) -> None:
    """An energy has no minimum along a free parameter that only scales some of its terms, such as a field."""
    if (terms := setup.varying_terms) is None:
        return
    curved = {column for formula in terms.formulas if formula.line() is None for column in formula.columns}
    for column, low, high in zip(setup.model.parameters.wrt, box.low, box.high, strict=True):
        if column >= setup.model.circuit.num_parameters and column not in curved and np.isinf([low, high]).all():
            raise InputError(
                f"The observable is linear in {setup.model.parameters.all[column].name!r}, so it has no minimum. To "
                "keep that parameter fixed, give Expectation wrt=circuit.parameters. To train it, give bounds."
            )


def _metric(
    f: Expectation | VariationalState, method: str, state: VariationalState | None, approximation: str | None
) -> Metric | None:
    if method != "natural-gradient":
        if state is not None or approximation is not None:
            raise InputError(f"state and approximation belong to method='natural-gradient', not {method!r}.")
        return None
    if state is None and isinstance(f, Expectation):
        if not (setup := setup_of(f)).device.capabilities.is_embedded:
            raise InputError(
                "The natural gradient needs a Sampler for its metric, and f does not run on the embedded simulator. "
                "Add state=qshift.VariationalState(circuit, sampler=...)."
            )
        sampler = with_noise(LocalSampler(setup.device.randomness.seed), setup.noise)
        manager = None if setup.noise is None else setup.compiler.pass_manager
        connection = Connection.to(sampler, "sampler", setup.model, manager, setup.options)
        return Metric(StateSetup(setup.model, connection, setup.light_cones), approximation)
    if not isinstance(source := f if state is None else state, VariationalState):
        raise InputTypeError(f"state must be a qshift.VariationalState, not {type(state).__name__}.")
    others = f.parameters[setup_of(cast(Measurable[Any], f)).model.circuit.num_parameters :]  # The observables'.
    for name in ("parameters", "wrt"):
        if [p.name for p in getattr(source, name)] != [p.name for p in getattr(f, name) if p not in others]:
            raise InputError(f"state and f differ in their {name}. Build both from one circuit, with the same wrt=.")
    own = setup_of(source)
    if not others:
        return Metric(own, approximation)
    model = Model(own.model.circuit, [p.name for p in f.wrt], (*source.parameters, *others))
    return Metric(StateSetup(model, own.connection, own.light_cones), approximation)


@dataclass(frozen=True)
class _Minimization:
    """The checked arguments of ``minimize``."""

    choices: Choices
    training: Training
    outputs: Outputs
    box: Box
    functions: WatchedFunctions

    def result(self, callback: Callable[[OptimizeResult], Any] | None) -> OptimizeResult:
        """Make the run. If it breaks off, hand over its progress, and let a second try replay its journals."""
        progress, has_begun = Progress(self.outputs, self.box.clip(self.outputs.start), callback), False
        try:
            with ExitStack() as stack:
                for source in self.outputs.tape.sources:
                    stack.enter_context(source.dispatcher.long_work())
                stored = self._stored_steps(stack.enter_context(noting_caveats()))
                followed = stored.follow(progress) if stored else Followed()
                if not (ending := followed.ending):
                    run, has_begun = self._run_after(followed, progress, stored), True
                    ending = self._finish(run, followed)
                if ending[0] is Status.STEPS and progress.steps:
                    progress.callback_stops()
                return progress.result(*ending)
        except (KeyboardInterrupt, Exception) as error:
            if not has_begun and not progress.rows:
                raise
            if isinstance(error, KeyboardInterrupt):
                return progress.result(Status.INTERRUPTED, f"Interrupted. {self._way_on}")
            if progress.rows:
                error.add_note(f"The progress of minimize, {progress.steps} steps, is in error.result. {self._way_on}")
            vars(error)["result"] = progress.result(Status.FAILED, f"Failed: {error}")
            raise

    def _finish(self, run: Run, followed: Followed) -> Ending:
        with closing(run.method), progress_bar(self.outputs.setup.options.progress, run.max_steps, "step") as bar:
            return run.until_done(bar, followed)

    def _run_after(self, followed: Followed, progress: Progress, stored: StoredSteps | None) -> Run:
        """The run, with its method's memory of the stored steps if it would have taken them too."""

        def run_from(start: np.ndarray) -> Run:
            return self.choices.run(self.outputs, self.training, self.box, start, progress, stored)

        if stored is None or not followed.steps:
            return run_from(self.box.clip(self.outputs.start))
        outputs, spent, first = self.outputs, self.outputs.spent, followed.steps[0]
        try:
            with ExitStack() as unless_retraced:
                outputs.tape.play(first.receipts)
                run = run_from(first.row.position)
                unless_retraced.callback(run.method.close)
                run.retrace(followed)
                unless_retraced.pop_all()
                return run
        except Diverged:
            pass
        finally:
            outputs.tape.play(None)
            outputs.spent = spent
            stored.forget_calls()
        if followed.passed:  # It begins where that ending stood, so all that led there counts.
            outputs.tape.count_as_done(followed.passed.receipts)
            outputs.spent = followed.passed.spent
        run = run_from((followed.passed or progress).current.position.copy())
        run.begin_after(followed)
        return run

    def _stored_steps(self, caveats: list[str]) -> StoredSteps | None:
        if self.outputs.setup.replay.journal is None:
            return None
        limits = RunLimits(self.choices.max_steps, self.choices.max_shots)
        return StoredSteps(self._question(), limits, self.outputs.tape, self.functions, caveats)

    def _question(self) -> Question:
        """What names the run in a journal. These words are part of format 3."""
        choices, training, outputs, replay = self.choices, self.training, self.outputs, self.outputs.setup.replay
        assert replay.journal is not None
        default_shots = outputs.setup.device.billing.default_shots
        is_budgeted = choices.name == "auto" and choices.max_shots is not None
        is_exact = choices.shots is None and not default_shots and not is_budgeted
        (rule, rule_numbers), (shots, shot_numbers) = rule_in_words(outputs.rule, outputs.rule_scale), self._shots()
        metric = choices.metric and [choices.metric.state.replay.subject(replay.journal), choices.metric.approximation]
        bounds = np.append(self.box.low, self.box.high)
        words = [
            *("minimize", choices.name, is_exact, shots, default_shots, rule, metric, bool(choices.track_values)),
            "function" if callable(choices.regularization) else choices.regularization,
            [training.has_loss, training.has_gradient, training.tells_rows, training.batch_size, outputs.batch],
            np.isfinite(bounds),
        ]
        options: list[Any] = [
            [x] if isinstance(x, Real) else [] for x in (choices.learning_rate, choices.epsilon, choices.tolerance)
        ]
        others = [*options, bounds[np.isfinite(bounds), None], *rule_numbers, *shot_numbers]
        points = outputs.x(outputs.start).reshape(outputs.count(), -1)
        return replay.question(words, points, others, True, _SAME_EXACT_START if is_exact else SAME_ANGLE)

    def _shots(self) -> tuple[Any, list[float]]:
        shots: Any = self.choices.shots
        if callable(shots) or isinstance(shots, str):
            return "function" if callable(shots) else shots, []
        forms = [shots_in_words(checked_shots(each)) for each in (shots if np.ndim(shots) else [shots])]
        return [words for words, _ in forms], [number for _, numbers in forms for number in numbers]

    @property
    def _way_on(self) -> str:
        if self.outputs.setup.options.journal:
            return "Run the same call or program again: the journal replays the finished jobs."
        return "Go on from the result's x."
