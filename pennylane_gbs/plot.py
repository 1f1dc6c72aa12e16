"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from dataclasses import is_dataclass
from typing import Any

import networkx as nx
import numpy as np

from .applications.solvers.cliques import as_adjacency
from .applications.solvers.weighted_base import Trained
from .exact.wigner import check_hermitian
from .exact.wigner import wigner as wigner_function
from .inputs.checks import (
    as_array,
    as_positive,
    as_tensor,
    as_vector,
    as_weights,
    check_length,
    check_square,
)
from .inputs.labels import labels_of

__all__ = ["graph", "history", "validation", "weights", "wigner"]

_PLAIN, _MARKED, _FAINT = "#4477aa", "#ee6677", "#cccccc"
_MOST_LABELS = 40


def _axes(ax: Any, *grid: int, **options: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("gbs.plot needs matplotlib. Install it, or the extra [plot].") from error
    return plt.subplots(*grid, layout="constrained", **options)[1]


def history(result: Any, *, ax: Any = None, **style: Any) -> Any:
    """Plot the cost at each step of a training run.

    For a solver, the cost is the mean energy of the shots. It can jump whenever the search starts
    again from fresh weights, so those steps are marked. The last steps are shaded. They only train
    toward the answer that was found, and begin in far brighter light. If their energy dwarfs the
    rest, the axis is logarithmic.

    Args:
        result: The result of `train`, `learn` or a solver, or one cost per step.
        style: Passed to `ax.plot`, such as `label` and `color`.

    >>> gbs.plot.history([3, 2, 1.5]).get_xlabel()
    'Step'
    """
    if is_dataclass(result) and not hasattr(result, "history"):
        raise ValueError(
            f"result is a {type(result).__name__}, which has no history. Pass the result of "
            "gbs.train, gbs.learn or a solver, or a list of costs."
        )
    costs, ax = as_vector(getattr(result, "history", result), "history"), _axes(ax)
    (curve,) = ax.plot(costs, **style)
    ax.set(xlabel="Step", ylabel="Cost")
    ax.locator_params(axis="x", integer=True)
    if isinstance(result, Trained):
        _mark_runs(result, ax, curve.get_color())
    return ax


def _mark_runs(result: Trained, ax: Any, colour: Any) -> None:
    ax.set_ylabel("Mean energy of the shots")
    restarts, steps = list(result.run_starts[1:]), len(result.history)
    marks = []
    if restarts:
        marks += ax.plot(
            restarts, result.history[restarts], "o", color=colour, markersize=4, label="Restart"
        )
    if result.search_steps is not None and result.search_steps < steps:
        span = (result.search_steps - 0.5, steps - 0.5)
        label = "Training toward the answer"
        marks.append(ax.axvspan(*span, color=_FAINT, alpha=0.5, lw=0, label=label))
        # That run starts in far brighter light, whose energy would dwarf the search's.
        if np.ptp(result.history) > 5 * np.ptp(result.history[: result.search_steps]):
            ax.set_yscale("symlog")
    if marks:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def graph(
    graph: Any,
    result: Any = None,
    *,
    weights: Any = None,
    nodes: Any = None,
    pos: dict | None = None,
    ax: Any = None,
) -> Any:
    """Draw a graph, with larger vertices for larger weights, and mark a clique.

    Args:
        graph: A networkx graph or an adjacency matrix.
        result: The result of `find_clique` or `fit`, which supplies `weights` and `nodes`.
        weights: One non-negative number per vertex.
        nodes: The labels of the vertices to mark.
        pos: The position of each label. By default, a seeded spring layout.

    >>> ax = gbs.plot.graph(nx.path_graph(3), nodes=[0, 1])
    >>> [text.get_text() for text in ax.texts]
    ['0', '1', '2']
    """
    adjacency, labels = as_adjacency(graph)
    weights = getattr(result, "weights", np.ones(len(labels))) if weights is None else weights
    weights = as_weights(as_tensor(weights, "weights", labels), len(labels))
    marked = set(getattr(result, "nodes", ()) if nodes is None else nodes)
    if unknown := marked - set(labels):
        raise ValueError(f"nodes holds {sorted(map(str, unknown))}, which the graph does not have.")

    drawn = nx.relabel_nodes(nx.from_numpy_array(adjacency), dict(enumerate(labels)))
    pos, ax = pos or nx.spring_layout(drawn, seed=0, k=4 / len(labels) ** 0.5), _axes(ax)
    inside = [edge for edge in drawn.edges if marked.issuperset(edge)]
    sizes = (0.3 + 0.7 * weights / (weights.max() or 1)) * min(600, 12_000 / len(labels))
    colours = [_MARKED if label in marked else _PLAIN for label in labels]
    nx.draw_networkx_edges(drawn, pos, ax=ax, edge_color=_FAINT)
    nx.draw_networkx_edges(drawn, pos, inside, ax=ax, edge_color=_MARKED, width=2)
    nx.draw_networkx_nodes(drawn, pos, labels, ax=ax, node_size=sizes, node_color=colours)
    for label in labels if len(labels) <= _MOST_LABELS else ():
        style = {"ha": "center", "va": "center_baseline", "fontsize": 8, "parse_math": False}
        colour = "white" if len(str(label)) <= 2 else "black"
        ax.text(*pos[label], str(label), color=colour, usetex=False, **style)
    ax.set_axis_off()
    return ax


def weights(result: Any, *, truth: Any = None, ax: Any = None) -> Any:
    """Plot fitted weights with their standard errors. Undetermined ones are drawn hollow.

    Args:
        result: The result of `fit`.
        truth: The true weights, to draw beside them.

    >>> gbs.plot.weights(gbs.fit([[0], [2], [0]], [[0.5]])).get_ylabel()
    'Weight'
    """
    fitted, errors, ax = result.weights, result.stderr, _axes(ax)
    modes, known = np.arange(len(fitted)), np.isfinite(errors)
    if truth is not None:
        truth = as_vector(as_tensor(truth, "truth", labels_of(fitted)), "truth")
        check_length(truth.shape, len(fitted), "truth")
        ax.bar(modes, truth, color=_FAINT, label="True")
    style = {"fmt": "o", "color": _PLAIN, "markersize": 4, "capsize": 2}
    if known.any():
        ax.errorbar(modes[known], fitted[known], errors[known], label="Fitted", **style)
    if not known.all():
        ax.errorbar(modes[~known], fitted[~known], label="Not identified", mfc="white", **style)
    if truth is not None or not known.all():
        ax.margins(y=0.25)
        ax.legend(loc="upper center", ncols=3)
    ax.set(xlabel="Mode", ylabel="Weight")
    ax.locator_params(axis="x", integer=True)
    return ax


def validation(result: Any, *, ax: Any = None) -> Any:
    """Plot data against the model: the means, the covariances, the totals and the z-scores.

    If the data have triples, two more panels show those and their z-scores. The line in each
    scatter plot marks agreement, and that of a correlation names the slope that the data have.

    Args:
        result: The result of `validate`.
        ax: Four axes, or six with triples, which are returned. By default, those of a new figure.

    >>> pair = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> axes = gbs.plot.validation(gbs.validate([[0, 0], [1, 1], [0, 0], [2, 2]], pair))
    >>> [ax.get_title() for ax in axes]
    ['Means', 'Covariances', 'Totals', 'z-scores']
    """
    titles = ["Means", "Covariances", "Totals", "z-scores"]
    if result.triples is not None:
        titles += ["Triples", "z-scores of the triples"]
    rows = len(titles) // 2
    axes = np.ravel(_axes(ax, rows, 2, figsize=(6.4, 2.4 * rows)))
    if len(axes) != len(titles):
        raise ValueError(
            f"ax must hold {len(titles)} axes, but has {len(axes)}. Use plt.subplots({rows}, 2)."
        )
    data, model, pairs = result.data, result.model, np.triu_indices(len(result.means), 1)
    for own, title in zip(axes, titles, strict=True):
        own.set_title(title)
    scores, slopes = result.scores, result.slopes
    _against_model(axes[0], model.means, data.means, model.means[0])
    if data.covariances is not None:
        points = model.covariances[pairs], data.covariances[pairs]
        _against_model(axes[1], *points, 0, slopes["Covariances"])
    if result.triples is not None:
        _against_model(axes[4], model.triples, data.triples, 0, slopes["Triples"])
        _against_normal(axes[5], scores.pop("Triples"))
    _against_normal(axes[3], np.concatenate(list(scores.values())))
    if data.totals is not None:
        shown = max(
            len(data.totals), np.flatnonzero(model.totals * data.shots > 0.5).max(initial=0)
        )
        axes[2].plot(data.totals, ".", color=_PLAIN, label="Data")
        axes[2].plot(model.totals[: shown + 1], color=_MARKED, lw=1, label="Model")
        axes[2].set(xlabel="Total", ylabel="Fraction of shots")
        axes[2].legend()
    for own in axes:
        if not own.has_data():
            own.text(0.5, 0.5, "Not in the data", transform=own.transAxes, ha="center")
            own.set(xticks=[], yticks=[])
    return axes


def _against_model(
    ax: Any, predicted: Any, measured: Any, anchor: float, slope: float = np.nan
) -> None:
    """`anchor` is a point of the line of agreement that the plot should show."""
    is_dense = len(predicted) > 2000
    ax.plot(predicted, measured, ".", color=_PLAIN, ms=2 if is_dense else None, rasterized=is_dense)
    ax.axline((anchor, anchor), slope=1, color=_MARKED, lw=1)
    ax.set(xlabel="Model", ylabel="Data")
    ax.locator_params(axis="x", nbins=4)
    if np.isfinite(slope):
        ax.text(0.04, 0.95, f"Slope {slope:.3f}", transform=ax.transAxes, va="top")


def _against_normal(ax: Any, z: Any) -> None:
    reach = max(4, np.abs(z[np.isfinite(z)]).max(initial=0))
    grid = np.linspace(-reach, reach, 1001)
    ax.hist(z.clip(-reach, reach), grid[::40], density=True, color=_PLAIN)
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=_MARKED, lw=1)
    ax.set(xlabel="z", ylabel="Density")


def wigner(rho: Any, *, extent: float | None = None, ax: Any = None) -> Any:
    """Plot the Wigner function of one mode, in units where the vacuum's variance is 1 (ħ = 2).

    Args:
        rho: A density matrix in the Fock basis, as `qml.density_matrix` gives for one wire.
        extent: The largest `x` and `p` that are shown. By default, enough for the state.

    >>> gbs.plot.wigner(np.diag([0, 1])).get_xlabel()
    'x'
    """
    rho = as_array(rho, "rho")
    size = check_square(rho.shape, "rho", "level")
    check_hermitian(rho)
    if (trace := rho.trace().real) < 0.99:
        raise ValueError(
            f"rho has the trace {trace:.3g}, so its cutoff would distort the picture. Raise the "
            "cutoff; or divide by the trace, if it is the chance of a herald."
        )
    if extent is None:
        extent = 3 + 2.5 * max(rho.diagonal().real @ np.arange(size), 0) ** 0.5
    axis = np.linspace(-1, 1, 161) * as_positive(extent, "extent")
    values = wigner_function(rho, axis, axis[:, None])
    ax, top = _axes(ax), np.abs(values).max()
    image = ax.pcolormesh(axis, axis, values, cmap="RdBu_r", vmin=-top, vmax=top, shading="gouraud")
    ax.figure.colorbar(image, ax=ax, label="W(x, p)", shrink=0.8)
    ax.set(xlabel="x", ylabel="p", aspect="equal")
    return ax
