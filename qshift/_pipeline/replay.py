"""Replay: a request that a journal of format 3 has seen finished is answered from there, with no plan and no job.

What is written here names a request in the file, so it is part of the format: see docs/journal.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._circuit.model import Model
from .._common.cost import Cost
from .._common.digests import digest
from .._common.errors import DomainError, noting_caveats
from .._devices.identity import identity_of, pass_arguments, passes_on
from .._estimate import Covariance, Estimate, factored_covariance
from .._jobs.dispatch import Dispatcher
from .._journal.file import Key
from .._journal.journal import Journal
from .._journal.requests import Entry, Question
from .._journal.subjects import Description, Numbers
from .._rules.parameter_shift import BaseRule, CentralDifference, ParameterShift
from .._rules.requests import UNCONTRACTED, Contraction
from .._shots.forms import InformedBudget, ShotBudget, Shots, TargetError
from .quantity import Topic

SAME_ANGLE = 1e-8
"""Radians. Other rounding moved the angles of 12 runs of ``minimize`` by at most 4·10⁻¹⁰, and 2⁵³ shots see 10⁻⁸."""

_OPAQUE = 1e-4  # A gate known only by its matrix may turn by many radians for a small change of its parameter.
_LAST_BITS = 1e-13


class Call(NamedTuple):
    """The arguments of one request: ``points`` of shape ``(P, parameters)``, which came in the shape ``batch``.

    Attributes:
        is_step: Whether an optimizer weighs the result by its errors. They are then left as estimated, however few
            the shots.
    """

    points: np.ndarray
    batch: tuple[int, ...]
    shots: Shots
    scale: Any = None
    contraction: Contraction = UNCONTRACTED
    is_step: bool = False


class Receipt(NamedTuple):
    """What an optimizer's step keeps of a request: where it is stored, and the jobs that it took."""

    fingerprint: str
    occurrence: int
    checksum: str
    jobs: int
    is_sampled: bool


class Replay:
    """The stored requests about one subject: a circuit and its observables on a primitive.

    Args:
        describe: Adds the observables and the options to a description of the circuit.
    """

    def __init__(
        self, model: Model, dispatcher: Dispatcher, pass_manager: Any, describe: Callable[[Description], None]
    ) -> None:
        self._model, self.dispatcher, self._pass_manager, self._describe = model, dispatcher, pass_manager, describe
        self._last_subject: tuple[Any, str] = (None, "")

    @property
    def journal(self) -> Journal | None:
        """The journal, if it stores requests."""
        journal = self.dispatcher.journal
        return journal if journal and journal.format.keeps_requests else None

    def estimate(
        self, topic: Topic, call: Call, measure: Callable[[Call], list[Estimate]]
    ) -> tuple[list[Estimate], Receipt | None]:
        """The stored result, or else the one that ``measure`` gives, which is then stored."""
        journal, dispatcher = self.journal, self.dispatcher
        assert journal is not None
        question = self._question(topic, call)
        with dispatcher.call():
            entry = journal.requests.take(question)
            if entry.result is not None:
                dispatcher.count_as_done(
                    entry.key, entry.checksum, (receipt := _receipt(entry)).jobs, receipt.is_sampled
                )
                dispatcher.repeat_caveats(entry.result["caveats"])
                journal.note_hit()
                return _estimates(entry.result, call), receipt
            journal.warn_if_transpiled_anew(entry.is_begun, self._model.circuit.layout is not None)
            entry = journal.requests.begin(entry, question, getattr(call.shots, "importance", None))
            dry_runs = dispatcher.dry_runs
            with dispatcher.serving(entry.key), noting_caveats() as caveats:
                estimates = measure(_as_begun(call, entry))
            if dispatcher.dry_runs > dry_runs:
                return estimates, None
            entry = journal.requests.finish(entry, _record(estimates, call, caveats), _is_sampled(estimates))
        if entry.result is None:
            return estimates, None
        journal.note_use(entry.checksum, (receipt := _receipt(entry)).is_sampled)
        return _estimates(entry.result, call), receipt

    def recall(self, receipt: Receipt, topic: Topic, call: Call, slack: float) -> list[Estimate] | None:
        """The result behind a receipt, if it answers this request to within ``slack`` times the usual tolerances."""
        if (journal := self.journal) is None:
            return None
        question, key = self._question(topic, call), Key(receipt.fingerprint, receipt.occurrence)
        values = journal.requests.values_of(key, question.name)
        if values is None or question.numbers.distance(values) > slack:
            return None
        result = journal.requests.entry(key, values).result
        return None if result is None else _estimates(result, call)

    def subject(self, journal: Journal) -> str:
        """The name under which a journal knows the subject. A primitive's options are read afresh each time."""
        (structure, constants), device = self._description, self.dispatcher.device
        passes = passes_on(device, self._pass_manager)
        structure, settings = (
            digest(structure, identity_of(device), passes, pass_arguments(self._pass_manager)),
            self.dispatcher.settings(),
        )
        if self._last_subject[0] != (known := (journal, structure, settings)):
            name = journal.requests.subject(structure, constants, settings, self.dispatcher.running_state)
            self._last_subject = known, name
        return self._last_subject[1]

    def question(
        self, words: Sequence[Any], points: np.ndarray, others: Sequence[Any], has_tolerance: bool, radians: float
    ) -> Question:
        """A question about the subject. Gate angles may differ by ``radians``, and ``others`` by that relative part."""
        assert self.journal is not None
        others = [np.atleast_1d(np.asarray(each, dtype=float)) for each in others]
        name = digest(self.subject(self.journal), *words, points.shape, [each.shape for each in others])
        sizes = [np.abs(each).max(axis=-1, keepdims=True, initial=0) for each in others]
        tolerances = np.maximum(radians * self.units(points), _LAST_BITS * np.abs(points))
        numbers = Numbers.joined([(points, tolerances), *zip(others, (radians * size for size in sizes), strict=True)])

        def agrees(values: np.ndarray) -> bool:
            try:
                stored = self._model.angles(values[: points.size].reshape(points.shape))
                return bool(np.abs(stored - self._model.angles(points)).max(initial=0) <= radians)
            except DomainError:
                return False

        return Question(name, numbers, has_tolerance, agrees)

    def units(self, points: np.ndarray) -> np.ndarray:
        """For each value in some points, a change of it that counts as one radian.

        Equal angles do not make equal derivatives where an angle is not linear, as t² shows at ±t. So such a
        parameter must itself agree, relative to its own size.
        """
        rates, relative = self._rates
        return np.where(relative > 0, relative * np.abs(points), 1 / np.where(rates > 0, rates, 1))

    @cached_property
    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's steepest linear slope; and its relative unit, or 0 if it turns only linear angles."""
        model = self._model
        rates, is_curved, is_opaque = np.zeros((3, len(model.parameters.all)))
        for angle in range(len(model.angles)):
            columns = model.angles.columns(angle)
            if not model.gates[model.gate_of[angle]].has_shift_rule:
                is_opaque[columns] = True
            elif angle in model.angles.curved:
                is_curved[columns] = True
            else:
                rates[columns] = np.maximum(rates[columns], np.abs(list(model.angles.slopes[angle].values())))
        return rates, np.where(is_opaque, _OPAQUE, (is_curved > 0) | (rates == 0))

    @cached_property
    def _description(self) -> tuple[str, Numbers]:
        description = Description()
        description.add_circuit(self._model.circuit)
        description.add(self._model.parameters.wrt)
        self._describe(description)
        return description.structure, description.constants

    def _question(self, topic: Topic, call: Call) -> Question:
        contraction, request, default = call.contraction, topic.request, self.dispatcher.device.billing.default_shots
        (rule, rule_numbers), (shots, shot_numbers) = rule_in_words(topic.rule, call.scale), shots_in_words(call.shots)
        # Which entries a product needs is the planner's affair.
        entries = request and contraction.vectors is None and (request.orders, request.diagonal, request.indices)
        arrays = [contraction.weights, contraction.vectors]
        words = [topic.words, entries, rule, shots or ["default", default], call.batch, [a is None for a in arrays]]
        words += ["step"] * call.is_step
        others = [*(a for a in arrays if a is not None), topic.coefficients, *rule_numbers, *shot_numbers]
        points = call.points.reshape(len(call.points) * topic.points, len(self._model.parameters.all))
        return self.question(words, points, others, call.shots is not None or default > 0, SAME_ANGLE)


def rule_in_words(rule: BaseRule | None, scale: Any) -> tuple[list[Any], list[Any]]:
    """A rule and its scale, as plain data and numbers."""
    words: list[Any] = [scale if scale is None or isinstance(scale, str) else "scaled"]
    numbers = [np.asarray(scale)[..., None]] if words == ["scaled"] else []
    if isinstance(rule, ParameterShift):
        return [*words, "shift", rule.diagonal, rule.fewest], [*numbers, np.asarray(rule.shift)[..., None]]
    if rule is None:
        return words, numbers
    return [*words, "central" if isinstance(rule, CentralDifference) else "forward"], [*numbers, rule.step]


def shots_in_words(shots: Shots) -> tuple[Any, list[float]]:
    """A form of shots, as plain data and numbers."""
    if isinstance(shots, TargetError):
        return ["target", shots.max_shots], [shots.rms]
    return ["budget", shots.total] if isinstance(shots, ShotBudget) else shots, []


def _as_begun(call: Call, entry: Entry) -> Call:
    """The call with the numbers under which it was first written down, so that it finds its jobs to the last bit."""
    arrays, start = [], 0
    for own in (call.points, call.contraction.weights, call.contraction.vectors):
        arrays.append(None if own is None else entry.values[start : (start := start + own.size)].reshape(own.shape))
    shots = call.shots
    if isinstance(shots, InformedBudget) and np.shape(entry.guidance) == np.shape(np.asarray(shots.importance)):
        shots = replace(shots, importance=entry.guidance)
    return call._replace(points=np.array(arrays[0]), shots=shots, contraction=Contraction(*arrays[1:]))


def _is_sampled(estimates: Sequence[Estimate]) -> bool:
    return any(np.any(estimate.std_error) for estimate in estimates)


def _record(estimates: Sequence[Estimate], call: Call, caveats: list[str]) -> dict[str, Any]:
    cost, experience = estimates[0].cost, getattr(call.shots, "experience", None)
    return {
        "tensors": [_tensor(estimate) for estimate in estimates],
        "cost": [cost.evaluations, cost.shots, cost.jobs],
        "caveats": caveats,
        "experience": experience and experience.state,
    }


def _tensor(estimate: Estimate) -> dict[str, Any]:
    tensor = {
        "value": np.asarray(estimate.value),
        "std_error": np.asarray(estimate.std_error) if np.any(estimate.std_error) else None,
        "error_is_bound": estimate.error_is_bound,
        "covariance": (covariance := factored_covariance(estimate)) and list(covariance.compact()),
    }
    return tensor if estimate.unmitigated is None else {**tensor, "unmitigated": _tensor(estimate.unmitigated)}


def _estimates(record: dict[str, Any], call: Call) -> list[Estimate]:
    """The stored estimates. An optimizer also gets back what it had learnt of the variances by then."""
    if (experience := getattr(call.shots, "experience", None)) and record["experience"]:
        experience.state = record["experience"]
    return [_estimate(tensor, Cost(*record["cost"])) for tensor in record["tensors"]]


def _estimate(tensor: dict[str, Any], cost: Cost) -> Estimate:
    value, error, factors = tensor["value"], tensor["std_error"], tensor["covariance"]
    error = np.zeros(value.shape) if error is None else error
    error.flags.writeable = False
    covariance = factors and partial(Covariance, *factors)
    before = _estimate(tensor["unmitigated"], cost) if "unmitigated" in tensor else None
    return Estimate(value[()], error[()], cost, tensor["error_is_bound"], covariance, unmitigated=before)


def _receipt(entry: Entry) -> Receipt:
    is_sampled = any(tensor["std_error"] is not None for tensor in entry.result["tensors"])
    return Receipt(*entry.key, entry.checksum, entry.result["cost"][2], is_sampled)
