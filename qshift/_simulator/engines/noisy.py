"""The engine for circuits with a device's errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import NoReturn

import numpy as np

from ..._circuit.channels import Channel, FaultyMeasure
from ..._circuit.gates import Gate
from ..._circuit.light_cones import SimulatedCones, Subcircuit
from ..._common.arrays import distinct_rows, pack, unpack
from ..._common.errors import TooLargeError
from ..._common.recent import Recent
from ..noise.contraction import MOST_QUBITS, NoisyContraction
from ..tensor_networks.choice import choose_noisy_networks
from ..tensor_networks.contraction import NetworkSum
from ..threads import paced
from .engine import Counts, Engine, Means, advice, all_outcomes, multinomial_counts, support

_MOST_READ = 22  # Wires, for all their outcomes.
_ALWAYS_LISTED = 10  # Up to so many wires, shots are drawn from the chances of all outcomes.
_OUTCOMES_AT_ONCE = 2**21
_MOST_SECONDS = 3600
_SHARED_STEPS = 1.5  # Halves with more steps than this, beside the whole, have mostly the same cone.


def has_noise(gates: Sequence[Gate]) -> bool:
    """Whether some of the gates are a device's errors, which only this engine takes."""
    return any(not gate.is_unitary and isinstance(gate.body.operation, Channel | FaultyMeasure) for gate in gates)


class NoisyEngine(Engine):
    """Follows the means of all Pauli strings on the few qubits that are in use at once."""

    def __init__(self, circuit: Subcircuit) -> None:
        super().__init__(circuit)
        self._contractions = Recent(16)

    def seconds(self, read: Sequence[int], shots: int = 0) -> float:
        """Infinite if too many qubits are needed at once."""
        if self._is_listed(read, shots):
            return self._listing(read).seconds if len(read) <= _MOST_READ else math.inf
        branching = self._branching(read)
        return branching.seconds * (1 + min(shots, 2 ** len(read)) * (0.1 if branching.is_small else 1))

    def means(self, letters: np.ndarray) -> Means:
        """From tensor networks, or from one contraction for each set of terms that gain by sharing one."""
        if not isinstance(parts := networks_or_sweeps(self.circuit.gates, letters), list):
            return parts.means

        def find(angles: np.ndarray, needed: np.ndarray) -> np.ndarray:
            means = np.zeros(needed.shape)
            for terms, contraction in paced(parts):
                rows = np.flatnonzero(needed[:, terms].any(axis=1))
                means[rows[:, None], terms] = contraction.means(angles[np.ix_(rows, contraction.angles)])
            return means

        return find

    def probabilities(self, angles: np.ndarray, read: Sequence[int], count: int) -> np.ndarray:
        """From the means of all strings of Z and I; or for all zeros alone, from one projector on each wire."""
        if count == 1:
            zeros = self._contractions.get(("zeros", *read), lambda: self._zeros(read))
            return zeros.means(angles[:, zeros.angles]).clip(0, 1)
        contraction = self.all_parities(read)
        own = angles[:, contraction.angles]
        # A budget gives a circuit more shots by binding it again, so equal rows are common, and follow one another.
        is_new = np.ones(len(own), dtype=bool)
        is_new[1:] = (own[1:] != own[:-1]).any(axis=1)
        return np.asarray(outcome_transform(contraction.means(own[is_new]))[:, :count].clip(0)[is_new.cumsum() - 1])

    def counts(self, angles: np.ndarray, read: Sequence[int], shots: int, rng: np.random.Generator | None) -> Counts:
        """Drawn from the chances of all outcomes, or bit by bit if those are too many."""
        if rng is None or self._is_listed(read, shots):
            self.all_parities(read)
            step, outcomes = max(1, _OUTCOMES_AT_ONCE >> len(read)), all_outcomes(len(read))
            for rows in (slice(start, start + step) for start in range(0, len(angles), step)):
                chances = self.probabilities(angles[rows], read, len(outcomes))
                yield rows, outcomes, multinomial_counts(chances, shots, rng)
            return
        branching = self._branching(read)
        if self.seconds(read, shots) > _MOST_SECONDS:
            _refuse(branching, " Without shots, local terms are simulated one by one.")
        for row in paced(range(len(angles))):
            bits, counts = branching.sample(angles[row, branching.angles], shots, rng)
            outcomes, number = distinct_rows(pack(bits))
            yield slice(row, row + 1), outcomes, np.bincount(number, counts).astype(np.int64)[None]

    def all_parities(self, read: Sequence[int]) -> NoisyContraction:
        """The contraction for all strings of Z and I on some wires, which ``outcome_transform`` turns into chances."""
        if len(read) > _MOST_READ:
            raise TooLargeError(
                f"The outcomes of {len(read)} noisy qubits are too many to list; the limit is {_MOST_READ}. Measure "
                "fewer together, or give shots."
            )
        return _checked(self._listing(read))

    def _is_listed(self, read: Sequence[int], shots: int) -> bool:
        if not shots or len(read) <= _ALWAYS_LISTED:
            return True
        return len(read) <= _MOST_READ and 2 ** len(read) <= 4 * shots and math.isfinite(self._listing(read).seconds)

    def _listing(self, read: Sequence[int]) -> NoisyContraction:
        def make() -> NoisyContraction:
            return NoisyContraction(self.circuit.gates, read, unpack(all_outcomes(len(read)), len(read)).view(np.uint8))

        return self._contractions.get(("listing", *read), make)

    def _branching(self, read: Sequence[int]) -> NoisyContraction:
        return self._contractions.get(("branching", *read), lambda: NoisyContraction(self.circuit.gates, read, None))

    def _zeros(self, read: Sequence[int]) -> NoisyContraction:
        projector = np.eye(4)
        projector[1, :2] = 0.5  # It puts the mean of |0⟩⟨0| in the place of Z's.
        gates = [*self.circuit.gates, *(Gate("kraus", Channel(projector), (wire,)) for wire in read)]
        return _checked(NoisyContraction(gates, read, np.ones((1, len(read)), np.uint8)))


def outcome_transform(values: np.ndarray) -> np.ndarray:
    """The Walsh-Hadamard transform of each row, over its length: from parities to chances, and its own transpose."""
    count, size = values.shape
    for bit in range(size.bit_length() - 1):
        even, odd = np.moveaxis(values.reshape(count, size >> bit + 1, 2, 1 << bit), 2, 0)
        values = np.stack([even + odd, even - odd], axis=2)
    return values.reshape(count, size) / size


def networks_or_sweeps(
    gates: Sequence[Gate], letters: np.ndarray
) -> NetworkSum | list[tuple[np.ndarray, NoisyContraction]]:
    """The quicker way to some terms: a tensor network for each, or sets of them that share a contraction."""
    if not len(letters):
        return []
    cones = SimulatedCones.of_terms(gates, letters.shape[1], letters)
    try:
        parts = shared_contractions(cones, letters)
    except TooLargeError:
        if networks := choose_noisy_networks(cones, letters, _MOST_SECONDS):
            return networks
        raise
    return choose_noisy_networks(cones, letters, _seconds(parts)) or parts


def shared_contractions(cones: SimulatedCones, letters: np.ndarray) -> list[tuple[np.ndarray, NoisyContraction]]:
    """Sets of terms, each with the contraction of their light cones. Sets are halved while that saves time."""

    def planned(terms: np.ndarray) -> tuple[np.ndarray, NoisyContraction]:
        read = support(letters[terms])
        return terms, NoisyContraction(cones.cut(terms).gates, read, letters[terms][:, read])

    def quickest(terms: np.ndarray, whole: NoisyContraction) -> list[tuple[np.ndarray, NoisyContraction]]:
        if len(terms) == 1 or whole.is_small:
            return [(terms, _checked(whole))]
        halves = [planned(half) for half in np.array_split(terms, 2)]
        is_too_slow = whole.seconds > _MOST_SECONDS
        # Smaller cones can gain from being halved again, even where the first halving does not.
        has_shrunk = sum(half.length for _, half in halves) < _SHARED_STEPS * whole.length
        if is_too_slow or has_shrunk or _seconds(halves) < whole.seconds:
            with nullcontext() if is_too_slow else suppress(TooLargeError):
                parts = [part for half in halves for part in quickest(*half)]
                if is_too_slow or _seconds(parts) < whole.seconds:
                    return parts
        return [(terms, whole)]

    terms, whole = planned(np.argsort((letters > 0).argmax(axis=1), kind="stable"))
    if whole.seconds > _MOST_SECONDS:  # A refusal need not wait for all the halvings.
        _checked(planned(cones.sizes.argmax(axis=0, keepdims=True))[1])
    return quickest(terms, whole)


def _seconds(parts: list[tuple[np.ndarray, NoisyContraction]]) -> float:
    return sum(contraction.seconds for _, contraction in parts)


def _checked(contraction: NoisyContraction) -> NoisyContraction:
    if contraction.seconds > _MOST_SECONDS:
        _refuse(contraction)
    return contraction


def _refuse(contraction: NoisyContraction, other_way: str = "") -> NoReturn:
    width = math.ceil(math.log2(contraction.size) / 2)
    limit = f"the limit is {MOST_QUBITS}" if width > MOST_QUBITS else "one binding would take over an hour"
    raise TooLargeError(
        f"Too large to simulate with noise: what is measured needs {width} qubits at once, and {limit}. "
        + advice(len(contraction.read), options=", 'noise_model': model")
        + other_way
    )
