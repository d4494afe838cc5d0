"""One readout from several on the same Sampler, so that all their circuits share jobs and a budget."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._devices.answers import Answer
from .._rules.joining import joined_scheme, starts_of
from .circuits import Recipe
from .readout import AnsweredPub, Binder, PubLayout, Readout


class JoinedReadout(Readout):
    """Its ``members`` have one request and one rule. Each gives some flat ``outputs`` of the ``axes``."""

    def __init__(self, members: Sequence[Readout], outputs: Sequence[np.ndarray], axes: tuple[int, ...]) -> None:
        schemes = [member.scheme for member in members]
        super().__init__(members[0].compiler, joined_scheme(schemes, outputs, axes))
        self._members, self._outputs = members, outputs
        self._first_evaluation = starts_of([scheme.evaluations for scheme in schemes])
        self._first_run = starts_of([len(scheme.evaluation) for scheme in schemes])
        self._first_reading = starts_of([len(scheme.run) for scheme in schemes])
        self.fewest_shots = max(member.fewest_shots for member in members)

    @cached_property
    def bases(self) -> np.ndarray:
        """How many circuits each run executes."""
        return self._joined(lambda member: member.bases)

    @cached_property
    def spread(self) -> np.ndarray:
        """The single-shot variance to expect of each reading."""
        return self._joined(lambda member: member.spread)

    @cached_property
    def peak(self) -> np.ndarray:
        """The part of that which one term alone can have."""
        return self._joined(lambda member: member.peak)

    @cached_property
    def extent(self) -> np.ndarray:
        """Half the range of each reading."""
        return self._joined(lambda member: member.extent)

    @cached_property
    def ample_shots(self) -> np.ndarray:
        """The shots that each run should get whatever its weight."""
        return self._joined(lambda member: member.ample_shots)

    @cached_property
    def recipes(self) -> tuple[Sequence[Recipe], np.ndarray]:
        """The distinct circuits, and which one each run executes."""
        recipes, circuits = zip(*(member.recipes for member in self._members), strict=True)
        starts = starts_of(list(map(len, recipes)))
        circuit_of = np.concatenate([own + start for own, start in zip(circuits, starts, strict=False)])
        return [recipe for own in recipes for recipe in own], circuit_of

    @property
    def sizes(self) -> np.ndarray:
        """The angles that each circuit binds, and its gates."""
        return np.hstack([member.sizes for member in self._members])

    @property
    def is_curved(self) -> bool:
        """Whether it can fail at some points."""
        return any(member.is_curved for member in self._members)

    def by_basis(self) -> Readout:
        """Each member with a run for each basis."""
        return self._by_basis

    def unshifted(self) -> Self:
        """Each member with every evaluation at the point itself."""
        twin = copy.copy(self)
        twin._members = [member.unshifted() for member in self._members]
        return twin

    def pubs(self, runs: np.ndarray) -> Iterator[PubLayout]:
        """The pubs of each member."""
        owner = _owner(self._first_run, runs)
        for number in np.unique(owner).tolist():
            (rows,) = np.nonzero(owner == number)
            for pub in self._members[number].pubs(runs[rows] - self._first_run[number]):
                yield replace(_moved(pub, self._first_reading[number]), rows=rows[pub.rows])

    def identity(self, pub: PubLayout) -> list[Any]:
        """What its member says, and the matrix gates of that member's circuit."""
        number, own = self._own(pub)
        return [*self._members[number].identity(own), self._members[number].compiler.matrices]

    def binder(self, points: np.ndarray) -> tuple[np.ndarray, Binder]:
        """The rows of a pub are all of one member, whose angles they get."""
        angles, binders = zip(*(member.binder(points) for member in self._members), strict=True)

        def shifted(point: np.ndarray, evaluation: np.ndarray) -> np.ndarray:
            number = _owner(self._first_evaluation, evaluation[0])
            return np.asarray(binders[number](point, evaluation - self._first_evaluation[number]))

        return angles[0], shifted

    def settled(self, answered: Sequence[AnsweredPub]) -> list[Answer]:
        """Each member settles its own."""
        answers, owned = [each.answer for each in answered], [self._own(each.pub) for each in answered]
        for number, member in enumerate(self._members):
            places = [place for place, (owner, _) in enumerate(owned) if owner == number]
            own = member.settled([answered[place]._replace(pub=owned[place][1]) for place in places])
            for place, answer in zip(places, own, strict=True):
                answers[place] = answer
        return answers

    @cached_property
    def _by_basis(self) -> Readout:
        members = [member.by_basis() for member in self._members]
        return self if members == list(self._members) else JoinedReadout(members, self._outputs, self.scheme.axes)

    def _own(self, pub: PubLayout) -> tuple[int, PubLayout]:
        """The member of a pub, and the pub with that member's numbers for its readings."""
        number = int(_owner(self._first_reading, pub.readings[0, 0]))
        return number, _moved(pub, -self._first_reading[number])

    def _joined(self, of: Callable[[Readout], np.ndarray]) -> np.ndarray:
        return np.concatenate(list(map(of, self._members)))


def _owner(starts: np.ndarray, numbers: Any) -> Any:
    return np.searchsorted(starts, numbers, side="right") - 1


def _moved(pub: PubLayout, offset: int) -> PubLayout:
    return replace(pub, readings=np.where(pub.readings < 0, -1, pub.readings + offset))
