"""One scheme from several, each of which gives some of the outputs from circuits of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .scheme import LastMap, Products, Scheme


def starts_of(lengths: Sequence[int]) -> np.ndarray:
    """Where each of some blocks starts, and where the last one ends."""
    return np.cumsum([0, *lengths])


def joined_scheme(schemes: Sequence[Scheme], outputs: Sequence[np.ndarray], axes: tuple[int, ...]) -> Scheme:
    """The evaluations, runs and readings of schemes for one request, in turn. Each fills some flat ``outputs``."""

    def numbered(labels: list[np.ndarray]) -> np.ndarray:
        """The labels of all schemes, made distinct."""
        starts = starts_of([own.max(initial=-1) + 1 for own in labels])
        return np.concatenate([own + start for own, start in zip(labels, starts, strict=False)])

    return Scheme(
        request=schemes[0].request,
        axes=axes,
        shifts=sparse.csr_array(sparse.block_diag([each.shifts for each in schemes], format="csr")),
        shifts_angles=schemes[0].shifts_angles,
        evaluation=numbered([each.evaluation for each in schemes]),
        run=numbered([each.run for each in schemes]),
        part=numbered([each.part for each in schemes]),
        weights=sparse.csr_array(sparse.block_diag([each.weights for each in schemes], format="csr")),
        offsets=np.concatenate([each.offsets for each in schemes]),
        chain=_Chains(
            tuple(each.chain for each in schemes), tuple(outputs), starts_of([len(s.offsets) for s in schemes])
        ),
        basis=numbered([np.zeros_like(each.evaluation) if each.basis is None else each.basis for each in schemes]),
        products=_joined_products(schemes),
    )


def _joined_products(schemes: Sequence[Scheme]) -> Products | None:
    starts = starts_of([len(each.run) for each in schemes])
    found = [(each.products, start) for each, start in zip(schemes, starts, strict=False) if each.products]
    if not found:
        return None
    moved = [(own.host + start, own.first + start, own.second + start, own.weight) for own, start in found]
    return Products(int(starts[-1]), *map(np.concatenate, zip(*moved, strict=True)))


@dataclass(frozen=True)
class _Chains:
    """Each chain takes the rows from its start on, and gives its own outputs."""

    chains: tuple[LastMap, ...]
    outputs: tuple[np.ndarray, ...]
    starts: np.ndarray

    @property
    def is_constant(self) -> bool:
        return all(chain.is_constant for chain in self.chains)

    @property
    def typical(self) -> LastMap:
        return _Chains(tuple(chain.typical for chain in self.chains), self.outputs, self.starts)

    def size(self, width: int) -> int:
        return sum(chain.size(len(outputs)) for chain, outputs in zip(self.chains, self.outputs, strict=True))

    def matrix(self, points: np.ndarray, width: int) -> sparse.csr_array:
        blocks = []
        for chain, outputs, start, stop in zip(self.chains, self.outputs, self.starts, self.starts[1:], strict=False):
            own = chain.matrix(points, len(outputs)).tocoo()
            (entry, output), (point, row) = np.divmod(own.row, len(outputs)), np.divmod(own.col, max(stop - start, 1))
            blocks.append((own.data, entry * width + outputs[output], point * self.starts[-1] + start + row))
        data, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        shape = own.shape[0] // len(outputs) * width, len(points) * self.starts[-1]
        return sparse.csr_array((data, (rows, columns)), shape)
