"""Gaussian states of light."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.lift import as_real, join_complex, lift, split_complex
from ..autodiff.tracing import root
from ..checks import (
    as_positive,
    as_symmetric,
    as_tensor,
    as_transmission,
    as_weights,
    check_length,
    check_square,
    real_tensor,
)
from ..frameworks import detach, framework_of, is_abstract, is_live, shape_of
from ..numerics.kernel import Kernel
from ..programs.gates import Gate
from ..programs.optics import Optics
from ..programs.reading import read_program
from ..programs.writing import blackbird_text, program_of
from ..types import Array, Tensor
from .covariance import from_covariance
from .decompositions import gates_for
from .evolution import discarding, evolved, filter_of, split_trailing, without_idle_resets
from .filters import Filter, Tilt, check_amplitudes, tilt_of, worked_in
from .forms import Bargmann, Form, Moments


@dataclass(frozen=True, eq=False, repr=False)
class GaussianState:
    """A Gaussian state of light: pure or mixed, displaced or not.

    Build one with `from_matrix`, `from_covariance` or `from_program`, or return `qml.state()` from
    a circuit, and pass it to `WAW` as the base. States never change; `weighted` and `lossy` return
    new ones. A state that is built from numbers under differentiation can be trained through them.

    >>> edge = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> edge.lossy([1, 0.3]).mean_photons.round(3)
    array([0.333, 0.1  ])
    """

    # A state is a source of light behind some weights and losses. Those are kept apart, so that a
    # sampler can still see the graph behind them, and their gradients need no hafnian.
    source: Form
    filters: tuple[Filter, ...] = ()
    # The gates that made the source from the vacuum, if known, so that a chip can be set to them.
    settings: tuple[Gate, ...] | None = None

    @classmethod
    def from_matrix(cls, matrix: Any) -> "GaussianState":
        r"""The pure state with :math:`P(n) \propto |\mathrm{haf}(A_n)|^2 / n!`.

        Args:
            matrix: A symmetric matrix or a graph. Its singular values have to be below 1 when
                the state is used.

        >>> gbs.GaussianState.from_matrix([[0.5]])
        <GaussianState: 1 modes, pure>
        """
        matrix = as_tensor(matrix, "matrix")
        if not is_live(matrix):
            return cls(Bargmann(as_symmetric(matrix, "matrix").copy()))
        parts, size = split_complex(matrix), check_square(shape_of(matrix), "matrix")

        def checked(*values: Tensor) -> Tensor:
            return anp.stack(split_complex(symmetrised(join_complex(values), "matrix")))

        return cls(Bargmann(join_complex(lift(checked, parts, (len(parts), size, size)))))

    @classmethod
    def from_covariance(cls, cov: Any, mean: Any = None, hbar: float = 2) -> "GaussianState":
        """The state with this covariance and mean, both in the order `x₁ … xₘ p₁ … pₘ`.

        The vacuum has `cov = hbar / 2 · I`, as in Strawberry Fields and The Walrus.

        Args:
            cov: Shape (2 modes, 2 modes).
            mean: Shape (2 modes,), or None for no displacement.
            hbar: The convention of both.

        >>> gbs.GaussianState.from_covariance(3 * np.eye(2)).mean_photons.round(3)
        array([1.])
        """
        return cls(from_covariance(cov, mean, hbar))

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
        return cls.from_optics(optics)

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self.source.modes

    @property
    def matrix(self) -> Tensor:
        """The symmetric matrix of a pure, undisplaced state."""
        if not self.detached.is_matrix:
            raise ValueError(
                "A mixed, lossy or displaced state has no single matrix. "
                "Use .covariance() and .mean()."
            )
        if not self.traced:
            return self.emitted.pairs.copy()
        shape = (1 + np.iscomplexobj(self.detached.emitted.pairs), self.modes, self.modes)

        def parts(state: GaussianState) -> Tensor:
            pairs = state.absorbed.source.bargmann.pairs
            return anp.stack([anp.real(pairs), anp.imag(pairs)][: shape[0]])

        return join_complex(self._read(parts, shape))

    @property
    def mean_photons(self) -> Tensor:
        """The mean photon number of each mode."""
        if self.traced:
            return self._read(lambda state: state.tilt.detected * state.rates, (self.modes,))
        kept = 1.0 if self.transmission is None else self.transmission
        return np.maximum(self.emission.mean_photons, 0) * kept

    def covariance(self, hbar: float = 2) -> Tensor:
        """The covariance matrix, in the order `x₁ … xₘ p₁ … pₘ`."""
        hbar, size = as_positive(hbar, "hbar"), 2 * self.modes

        def matrix(state: GaussianState) -> Tensor:
            excess = state.moments.excess
            return hbar * ((excess + anp.transpose(excess)) / 2 + np.eye(size) / 2)

        return self._read(matrix, (size, size))

    def mean(self, hbar: float = 2) -> Tensor:
        """The mean quadratures, in the order `x₁ … xₘ p₁ … pₘ`."""
        hbar, size = as_positive(hbar, "hbar"), 2 * self.modes

        def vector(state: GaussianState) -> Tensor:
            return np.zeros(size) if state.moments.mean is None else hbar**0.5 * state.moments.mean

        return self._read(vector, (size,))

    def weighted(self, weights: Any) -> "GaussianState":
        r"""The state with :math:`P(n)` multiplied by :math:`\prod_k w_k^{n_k}`, and normalised.

        Args:
            weights: Non-negative, shape (modes,).

        >>> gbs.GaussianState.from_matrix([[0.5]]).weighted([0.4]).matrix.round(3)
        array([[0.2]])
        """
        check_length(shape_of(as_tensor(weights, "weights")), self.modes, "weights")
        values = self._per_mode(weights, "weights", lambda x: as_weights(x, self.modes))
        return self.filtered(Filter(values, is_loss=False))

    def lossy(self, transmission: Any) -> "GaussianState":
        """The state after each photon has survived with this probability, one or one a mode."""
        if shape := shape_of(as_tensor(transmission, "transmission")):
            check_length(shape, self.modes, "transmission")
        values = self._per_mode(transmission, "transmission", as_transmission)
        return self.filtered(Filter(values, is_loss=True))

    def to_program(self, *, detector: str | None = None, name: str = "gbs") -> Any:
        """An `sf.Program` that prepares this state and, given a `detector`, measures all modes.

        Args:
            detector: "pnr", "threshold" or None.
            name: The program's name.

        >>> gbs.GaussianState.from_matrix([[0.5]]).to_program().num_subsystems
        1
        """
        state = self.detached.folded
        light = state.before_loss
        gates = gates_for(light.emitted, light.moments, state.transmission)
        return program_of(gates, self.modes, detector, name)

    def to_blackbird(self, *, detector: str | None = None, name: str = "gbs") -> str:
        """That program as Blackbird text."""
        return blackbird_text(self.to_program(detector=detector, name=name))

    def __repr__(self) -> str:
        if self.traced:
            return f"<GaussianState: {self.modes} modes, trainable>"
        light = self.source.bargmann
        kind = "pure" if light.pure and self.transmission is None else "mixed"
        kind += "" if light.loops is None else ", displaced"
        return f"<GaussianState: {self.modes} modes, {kind}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GaussianState) or self.traced or other.traced:
            return self is other
        return self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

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

    def _read(self, function: Callable[["GaussianState"], Tensor], shape: tuple) -> Tensor:
        """`function(self)`, in the framework that traces this state."""
        tensors, rejoin = as_real(self.traced)
        if not tensors:
            return function(self)
        return lift(lambda *x: function(self.with_traced(rejoin(x)).check()), tensors, shape)

    # What follows is for the other layers of the package, and is not public. First, the arrays.

    @cached_property
    def _arrays(self) -> list[Tensor]:
        return [*self.source.parts, *(values for values, _ in self.filters)]

    @cached_property
    def traced(self) -> list[Tensor]:
        """The arrays that belong to autograd, torch or jax."""
        return [x for x in self._arrays if framework_of(x)]

    def with_traced(self, values: Sequence[Tensor]) -> "GaussianState":
        """The state with these in place of `traced`."""
        if not self.traced:
            return self
        given, count = iter(values), len(self.source.parts)
        arrays = [next(given) if framework_of(x) else x for x in self._arrays]
        changed = any(map(framework_of, self.source.parts))
        source = self.source.with_parts(arrays[:count]) if changed else self.source
        filters = zip(arrays[count:], self.filters, strict=True)
        return GaussianState(source, tuple(Filter(x, old.is_loss) for x, old in filters))

    @cached_property
    def _numbers(self) -> "GaussianState":
        if any(map(is_abstract, self.traced)):
            raise ValueError("This state has no numbers yet. Use it outside of jax.jit.")
        arrays = [detach(x) for x in self.traced]
        return self.with_traced([x.astype(np.result_type(x, float), copy=False) for x in arrays])

    @property
    def detached(self) -> "GaussianState":
        """The state at its present numbers."""
        return self._numbers if self.traced else self

    @cached_property
    def digest(self) -> bytes:
        """A hash of the numbers. Those that are traced do not enter it."""
        arrays = self._arrays
        if not self.traced:
            arrays = [*self.folded.before_loss.emitted.parts, self.folded.transmission]
        digest = hashlib.sha256()
        for part in arrays:
            plain = isinstance(part, np.ndarray)
            digest.update(f"{part.dtype}{part.shape}".encode() if plain else b"-")
            digest.update(np.ascontiguousarray(part + 0.0).data if plain else b"")
        return digest.digest()

    # States made from this one. Of the frameworks, only autograd may be tracing from here on.

    @classmethod
    def from_optics(cls, optics: Optics) -> "GaussianState":
        """The light that a program sends to its detectors."""
        gates = without_idle_resets(optics.gates({}))
        gates = [gate for gate in gates if gate.name != "Loss" or np.any(gate.params[0] != 1)]
        gates += discarding(optics.outputs, optics.modes)
        return cls(Moments.vacuum(optics.modes)).applied(gates)

    def filtered(self, *filters: Filter) -> "GaussianState":
        """The state behind more weights and losses."""
        return GaussianState(self.source, self.filters + filters, self.settings)

    def applied(self, gates: Sequence[Gate]) -> "GaussianState":
        """The state after these gates. Loss that no gate follows stays a filter."""
        state = self
        for weights, group in groupby(gates, lambda gate: gate.name == "WAW"):
            run = list(group)
            body, trailing = ([], run) if weights else split_trailing(run)
            if body:
                state = GaussianState(evolved(state.moments, body))
            state = state.filtered(*(filter_of(gate, state.modes) for gate in trailing))
        return state

    def marginal(self, modes: Array) -> "GaussianState":
        """The light on these modes, in this order, with the others ignored."""
        return GaussianState(self.moments.marginal(modes))

    @property
    def absorbed(self) -> "GaussianState":
        """The same state, with all its filters worked into the source."""
        return self._worked_in(len(self.filters))

    @property
    def folded(self) -> "GaussianState":
        """The same state, with the loss that comes before any weights worked into the source."""
        inner = [k + 1 for k in range(self._last_weights) if self.filters[k].is_loss]
        return self._worked_in(max(inner, default=0))

    @property
    def before_loss(self) -> "GaussianState":
        """The state without the loss that follows its last weights."""
        if self._last_weights == len(self.filters):
            return self.absorbed
        if self.is_unweighted:
            return GaussianState(self.source, (), self.settings)
        return GaussianState(self._worked_in(self._last_weights).source)

    @cached_property
    def _last_weights(self) -> int:
        return max((k + 1 for k, f in enumerate(self.filters) if not f.is_loss), default=0)

    @cached_property
    def _known(self) -> dict[int, "GaussianState"]:
        return {}

    def _worked_in(self, count: int) -> "GaussianState":
        if count and count not in self._known:
            source = worked_in(self.source, self.filters[:count])
            self._known[count] = GaussianState(source, self.filters[count:])
        return self._known[count] if count else self

    # What statistics are computed from.

    @cached_property
    def tilt(self) -> Tilt:
        """What the filters do together."""
        return tilt_of(self.filters, self.modes)

    @property
    def is_unweighted(self) -> bool:
        return self._last_weights == 0

    @property
    def trains_source(self) -> bool:
        """Whether more than weights and loss is being differentiated."""
        return any(map(isbox, self.source.parts))

    @cached_property
    def moment_kernel(self) -> Kernel:
        """The kernel for which `E[Π z_k^n_k] = Z(tilt.detected · (z - 1))`."""
        if self.is_unweighted and isinstance(self.source, Moments):
            return self.source.moment_kernel
        return self.source.kernel.around(self.tilt.weights)

    @property
    def rates(self) -> Tensor:
        """`⟨n_k⟩` divided by the weight of a photon that is detected in mode k."""
        total = sum(
            anp.diag(matrix) + (0 if loops is None else loops**2)
            for matrix, loops in self.moment_kernel.sectors
        )
        return anp.sum(anp.reshape(total, (-1, self.modes)), axis=0) / 2

    @cached_property
    def log_partition(self) -> Tensor:
        return self.source.kernel.log_partition(self.tilt.weights)

    @cached_property
    def moments(self) -> Moments:
        """The moments at the detectors."""
        if not self.filters and isinstance(self.source, Moments):
            return self.source
        self.check()
        check_amplitudes(self.filters)
        kernel = self.moment_kernel.scaled(root(self.tilt.detected))
        return Moments(*kernel.joined(), self.source.pure and self.tilt.lost is None)

    # What samplers need, in plain numbers.

    @cached_property
    def emitted(self) -> Bargmann:
        """The weighted light before all loss."""
        light = self.detached.source.bargmann
        return light if self.is_unweighted else light.weighted(getval(self.tilt.weights))

    @property
    def emission(self) -> Form:
        """The same, in whichever form is at hand."""
        return self.detached.source if self.is_unweighted else self.emitted

    @property
    def transmission(self) -> Array | None:
        """The chance that a photon of `emitted` is detected, or None without loss."""
        return self.tilt.transmission

    @property
    def is_matrix(self) -> bool:
        return self.transmission is None and self.emitted.is_matrix

    def restricted(self, modes: Array) -> "GaussianState":
        """The state of some modes, in rising order, when all others have the weight 0."""
        if len(modes) == self.modes:
            return self
        state = GaussianState(self.emitted.restricted(modes))
        return state if self.transmission is None else state.lossy(self.transmission[modes])

    def check(self) -> "GaussianState":
        """The state itself, unless it is unphysical."""
        self.emission.check()
        return self


def symmetrised(matrix: Tensor, name: str) -> Tensor:
    """A checked symmetric matrix, from one that autograd may be tracing."""
    numbers = as_symmetric(getval(matrix), name)
    return (matrix + anp.transpose(matrix)) / 2 if isbox(matrix) else numbers
