"""`GaussianState`: what users see of Gaussian light."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.batches import each_array
from ..autodiff.frameworks import is_live, shape_of
from ..autodiff.lift import as_real, join_complex, lift, split_complex
from ..autodiff.stacks import transposed
from ..formats.programs.optics import Optics
from ..formats.programs.reading import read_program
from ..formats.programs.writing import blackbird_text, program_of
from ..inputs.checks import (
    as_positive,
    as_symmetric,
    as_tensor,
    as_transmission,
    as_weights,
    check_length,
    check_square,
    counted,
    flattened,
    real_tensor,
    unwrapped,
)
from ..inputs.labelled import Labels, labelled
from ..inputs.labels import labels_of, positions
from ..types import Array, Tensor
from .covariance import from_covariance
from .decompositions import gates_for
from .evolution import discarding, without_idle_resets
from .filters import Filter
from .forms import Bargmann, Moments
from .light import Light


class GaussianState:
    """A Gaussian state of light: pure or mixed, displaced or not.

    Build one with `from_matrix`, `from_covariance` or `from_program`, or return `qml.state()` from
    a circuit, and pass it to `WAW` as the base. States never change; `weighted` and `lossy` return
    new ones. If a state is built from trainable numbers, gradients pass through it.

    >>> edge = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> edge.lossy([1, 0.3]).mean_photons.round(3)
    array([0.333, 0.1  ])
    """

    def __init__(self, light: Light, labels: Labels = ()) -> None:
        self._light, self._labels = light, labels

    @classmethod
    def from_matrix(cls, matrix: Any) -> "GaussianState":
        r"""The pure state with :math:`P(n) \propto |\mathrm{haf}(A_n)|^2 / n!`.

        Args:
            matrix: A symmetric matrix or a graph. Its singular values have to be below 1 when
                the state is used. The state keeps the labels of a graph.

        >>> gbs.GaussianState.from_matrix([[0.5]])
        <GaussianState: 1 mode, pure>
        """
        labels, matrix = labels_of(matrix), as_tensor(matrix, "matrix")
        if not is_live(matrix):
            return cls(Light(Bargmann(as_symmetric(matrix, "matrix").copy())), labels)
        parts = split_complex(matrix)
        size = check_square(shape_of(matrix), "matrix")

        def checked(*values: Tensor) -> Tensor:
            return anp.stack(split_complex(symmetrised(join_complex(values), "matrix")))

        pairs = join_complex(lift(checked, parts, (len(parts), size, size)))
        return cls(Light(Bargmann(pairs)), labels)

    @classmethod
    def from_covariance(cls, cov: Any, mean: Any = None, hbar: float = 2) -> "GaussianState":
        """The state with this covariance and mean, both in the order `x₁ … xₘ p₁ … pₘ`.

        The vacuum has `cov = hbar / 2 · I`, as in Strawberry Fields and The Walrus.

        Args:
            cov: Shape (2 modes, 2 modes).
            mean: Shape (2 modes,), or None for no displacement.
            hbar: The value of ħ in which both are written.

        >>> gbs.GaussianState.from_covariance(3 * np.eye(2)).mean_photons.round(3)
        array([1.])
        """
        return cls(Light(from_covariance(cov, mean, hbar)))

    @classmethod
    def from_program(cls, program: Any) -> "GaussianState":
        """The state that a Gaussian program prepares, before any final measurement.

        Args:
            program: An `sf.Program`; or Blackbird or XIR, as a path, text or a parsed program. The
                measured pulses of a time-multiplexed program become the modes.

        >>> gbs.GaussianState.from_program("Dgate(2, 0) | [0];").mean_photons.round(3)
        array([4.])
        """
        optics = read_program(program)
        optics.refuse_dark_counts()
        optics.refuse_selection()
        return cls(light_of_program(optics))

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self._light.modes

    @property
    def labels(self) -> Labels:
        """The vertex of each mode, if the state comes from a graph or a table. Else empty."""
        return self._labels

    @property
    def matrix(self) -> Tensor:
        """The symmetric matrix of a pure, undisplaced state."""
        numbers = self._light.detached
        if not numbers.is_matrix:
            raise ValueError(
                "A mixed, lossy or displaced state has no single matrix. "
                "Use .covariance() and .mean()."
            )
        if not self._light.traced:
            return labelled(numbers.emitted.bargmann.pairs.copy(), self.labels, self.labels)
        count = len(split_complex(numbers.emitted.bargmann.pairs))

        def parts(light: Light) -> Tensor:
            pairs = light.merged.source.bargmann.pairs
            return anp.stack([anp.real(pairs), anp.imag(pairs)][:count])

        matrix = join_complex(self._read(parts, (count, self.modes, self.modes)))
        return labelled(matrix, self.labels, self.labels)

    @property
    def mean_photons(self) -> Tensor:
        """The mean photon number of each mode."""
        if not self._light.traced:
            return labelled(self._light.mean_photons, self.labels)
        means = self._read(
            lambda light: light.tilt.detected * light.photons_per_weight, (self.modes,)
        )
        return labelled(means, self.labels)

    def covariance(self, hbar: float = 2) -> Tensor:
        """The covariance matrix, in the order `x₁ … xₘ p₁ … pₘ`."""
        hbar, size = as_positive(hbar, "hbar"), 2 * self.modes

        def matrix(light: Light) -> Tensor:
            excess = light.moments.excess
            return hbar * ((excess + anp.transpose(excess)) / 2 + np.eye(size) / 2)

        return self._read(matrix, (size, size))

    def mean(self, hbar: float = 2) -> Tensor:
        """The mean quadratures, in the order `x₁ … xₘ p₁ … pₘ`."""
        hbar, size = as_positive(hbar, "hbar"), 2 * self.modes

        return self._read(lambda light: hbar**0.5 * light.moments.displacement, (size,))

    def weighted(self, weights: Any) -> "GaussianState":
        r"""The state with :math:`P(n)` multiplied by :math:`\prod_k w_k^{n_k}`, and normalised.

        Args:
            weights: Non-negative, shape (modes,).

        >>> gbs.GaussianState.from_matrix([[0.5]]).weighted([0.4]).matrix.round(3)
        array([[0.2]])
        """
        weights = flattened(as_tensor(weights, "weights", self.labels))
        check_length(shape_of(weights), self.modes, "weights")
        values = self._per_mode(weights, "weights", lambda x: as_weights(x, self.modes))
        return GaussianState(self._light.weighted(values), self.labels)

    def lossy(self, transmission: Any) -> "GaussianState":
        """The state after loss. `transmission` is one number, or one per mode."""
        transmission = flattened(as_tensor(unwrapped(transmission), "transmission", self.labels))
        if shape := shape_of(transmission):
            check_length(shape, self.modes, "transmission")
        values = self._per_mode(transmission, "transmission", as_transmission)
        return GaussianState(self._light.filtered(Filter(values, is_loss=True)), self.labels)

    def to_program(self, *, detector: str | None = None, name: str = "gbs") -> Any:
        """An `sf.Program` that prepares this state and, given a `detector`, measures all modes.

        Args:
            detector: "pnr", "threshold" or None.
            name: The program's name.

        >>> gbs.GaussianState.from_matrix([[0.5]]).to_program().num_subsystems
        1
        """
        light = self._light.detached.with_loss_last
        lossless = light.before_last_loss
        gates = gates_for(lossless.source.bargmann, lossless.moments, light.transmission)
        return program_of(gates, self.modes, detector, name)

    def to_blackbird(self, *, detector: str | None = None, name: str = "gbs") -> str:
        """The program of `to_program`, as Blackbird text."""
        return blackbird_text(self.to_program(detector=detector, name=name))

    def __repr__(self) -> str:
        if self._light.traced:
            return f"<GaussianState: {counted(self.modes, 'mode')}, trainable>"
        source = self._light.source.bargmann
        kind = "pure" if source.pure and self._light.transmission is None else "mixed"
        kind += "" if source.loops is None else ", displaced"
        return f"<GaussianState: {counted(self.modes, 'mode')}, {kind}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GaussianState) or self._light.traced or light_of(other).traced:
            return self is other
        return self._light.digest == light_of(other).digest

    def __hash__(self) -> int:
        return hash(self._light.digest)

    def __deepcopy__(self, memo: dict) -> "GaussianState":
        return self

    def _per_mode(self, value: Any, name: str, check: Callable[[Any], Array]) -> Tensor:
        value, ones = as_tensor(value, name), np.ones(self.modes)
        if not is_live(value):
            return check(value) * ones

        def checked(values: Tensor) -> Tensor:
            check(getval(values))
            return values * ones

        return lift(checked, [real_tensor(value, name)], (self.modes,))

    def _read(self, function: Callable[[Light], Tensor], shape: tuple) -> Tensor:
        """A function of the light, in the framework that traces it."""
        light = self._light
        tensors, rejoin = as_real(light.traced)
        if not tensors:
            return function(light)
        return lift(lambda *x: function(light.with_traced(rejoin(x)).check()), tensors, shape)


def light_of(state: GaussianState) -> Light:
    """What the package computes with."""
    return state._light  # noqa: SLF001


def on_wires(state: GaussianState, wires: Iterable) -> GaussianState:
    """The state with each vertex on the wire of its name, and no labels left."""
    light, places = light_of(state), positions(state.labels, "The vertices of base", wires)
    if places is None:
        return GaussianState(light) if state.labels else state

    def moved(array: Tensor | None) -> Tensor | None:
        if array is None:
            return None
        halves = np.arange(array.shape[0] // light.modes)  # quadratures have one for x, one for p
        order = np.add.outer(light.modes * halves, places).ravel()
        return array[order] if array.ndim == 1 else array[order][:, order]

    source = light.source.with_parts([moved(part) for part in light.source.parts])
    filters = tuple(Filter(moved(values), is_loss) for values, is_loss in light.filters)
    return GaussianState(Light(source, filters))


def light_of_program(optics: Optics) -> Light:
    """The light that a program sends to its detectors."""
    gates = without_idle_resets(optics.gates({}))
    gates = [
        gate
        for gate in gates
        if not gate.kind.is_filter or gate.inverse or np.any(gate.params[0] != 1)
    ]
    gates += discarding(optics.outputs, optics.modes)
    return Light(Moments.vacuum(optics.modes)).applied(gates)


def symmetrised(matrix: Tensor, name: str) -> Tensor:
    """A checked symmetric matrix, from one that autograd may be tracing."""
    numbers = each_array(partial(as_symmetric, name=name), [getval(matrix)], [2])
    return (matrix + transposed(matrix)) / 2 if isbox(matrix) else numbers
