"""Moments of the modes that a post-selection does not read, all at once.

To weigh each photon of some of those modes `o` by `z = 1 + s` leaves Gaussian light on the heralds
`h`. With the excess covariance and the mean in one matrix, `W = [[V, μ], [μᵀ, 0]]`, that light has

    W_hh + W_ho s (I - W_oo s)⁻¹ W_oh.

So the success `P` is needed only as a function of a matrix of the heralds' size. Means and
covariances of counts are the first two derivatives of `log P` in `log z`, which is Wick's formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad

from ...autodiff.batches import Arrays, in_parts
from ...autodiff.stacks import block, column, flat, product, transposed
from ...autodiff.tracing import gather, linearise, log_of_change
from ...gaussian.forms import Moments
from ...gaussian.light import Light
from ...types import Array, Tensor


@dataclass(frozen=True)
class Behind:
    """Some light, the modes of its heralds, and their success for any light on those alone."""

    light: Moments
    heralds: Array
    success: Callable[[Light], Tensor]

    @cached_property
    def _whole(self) -> Tensor:
        excess, mean = self.light.parts
        if mean is None:
            return excess
        ones = np.ones((*self.light.batch, 1, 1))
        return block(excess * ones, column(mean) * ones, mean[..., None, :] * ones, 0 * ones)

    def _rows(self, modes: Array) -> Array:
        return np.concatenate([modes, modes + self.light.modes], axis=-1)

    @cached_property
    def _own_rows(self) -> Array:
        """Those of the heralds, and that of any mean."""
        rows = self._rows(self.heralds)
        return rows if self.light.mean is None else np.append(rows, 2 * self.light.modes)

    def _part(self, rows: Array, columns: Array) -> Tensor:
        places = rows[..., :, None] * self._whole.shape[-1] + columns[..., None, :]
        return gather(flat(self._whole), places)

    @cached_property
    def _on_heralds(self) -> Tensor:
        return self._part(self._own_rows, self._own_rows)

    def _success_at(self, matrix: Tensor) -> Tensor:
        size, matrix = 2 * len(self.heralds), (matrix + transposed(matrix)) / 2
        mean = None if self.light.mean is None else matrix[..., :size, -1]
        return self.success(Light(Moments(matrix[..., :size, :size], mean)))

    def _slope(self, matrix: Tensor) -> Tensor:
        return elementwise_grad(lambda x: log_of_change(self._success_at(x)))(matrix)

    def _slopes(self, matrices: Tensor) -> Tensor:
        return in_parts(lambda some: self._slope(*some), Arrays([matrices], [2]))

    def mean_shifts(self, modes: Array) -> Tensor:
        """By how much the post-selection moves the mean count of each of these modes."""
        links = self._part(self._own_rows, self._rows(modes))
        shifts = anp.sum(links * product(self._slope(self._on_heralds), links), axis=-2)
        return shifts[..., : len(modes)] + shifts[..., len(modes) :]

    def covariance_shifts(self, modes: Array) -> Tensor:
        """The same for their covariances. It does not take a batch."""
        rows, count, size = self._rows(modes), len(modes), len(self._own_rows)
        links = self._part(self._own_rows, rows)
        by_mode = anp.transpose(anp.reshape(links, (size, 2, count)), (2, 0, 1))
        moves = product(by_mode, transposed(by_mode))  # of the heralds' matrix, for each mode

        # The Hessian is taken along those moves, or along each entry if there are fewer of those.
        first, second = np.triu_indices(size)
        directions, shares = moves, None
        if len(first) < count:
            directions = np.zeros((len(first), size, size))
            directions[range(len(first)), first, second] = 1
            directions[range(len(first)), second, first] = 1
            shares = gather(flat(moves), first * size + second)
        pull, slopes = linearise(
            self._slopes, [self._on_heralds * np.ones((len(directions), 1, 1))], [0]
        )
        bends = product(flat(pull(directions)[0]), transposed(flat(moves)))
        bends = bends if shares is None else product(shares, bends)

        pairs = product(transposed(links), product(slopes[0], links))
        pairs = pairs * (2 * self._part(rows, rows) + np.eye(2 * count))
        shifts = bends + anp.sum(anp.reshape(pairs, (2, count, 2, count)), axis=(0, 2))
        return (shifts + transposed(shifts)) / 2

    def weighted(self, modes: Array, steps: Array) -> Tensor:
        """`E[Π (1 + steps)ⁿ; success]` for each row of both arrays. It does not take a batch."""
        rows, steps = self._rows(modes), np.tile(steps, 2)
        gap = np.eye(rows.shape[1]) - self._part(rows, rows) * steps[:, None]
        links = self._part(rows, self._own_rows)
        moves = product(transposed(links) * steps[:, None], anp.linalg.solve(gap, links))
        logs = (0 if self.light.mean is None else moves[:, -1, -1]) - anp.linalg.slogdet(gap)[1]
        matrices = Arrays([self._on_heralds + moves], [2])
        return anp.exp(logs / 2) * in_parts(lambda some: self._success_at(*some), matrices)
