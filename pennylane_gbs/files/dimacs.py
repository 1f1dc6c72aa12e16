"""Read graphs in the DIMACS clique format."""

import os
import re
from pathlib import Path

import networkx as nx

from ..errors import warn
from .text import read_lines

_MOST_VERTICES = 10**6


def read_dimacs(path: str | os.PathLike) -> nx.Graph:
    """The graph in a DIMACS `.clq` or `.col` file, with the file's own vertex numbers 1 … n.

    The file may be compressed, and in UTF-8, UTF-16, UTF-32 or a legacy code page. Comments, blank
    lines, repeated edges and any line ending are fine. Weights of vertices (`n` lines) and of edges
    are ignored. Loops, and an edge count that differs from the `p` line, raise a warning. Any other
    fault is a `ValueError` that names the line.
    """
    graph: nx.Graph | None = None
    promised, listed, loops = 0, 0, []
    lines = read_lines(Path(path))
    if Path(path).suffix == ".b" and lines[0].isdecimal():
        raise ValueError(f"{path} is in the binary DIMACS format. Use the text (.clq) version.")
    for number, line in enumerate(lines, 1):
        content = re.split(r"[#%]", line)[0].lower()
        kind, *fields = content.split() or ["c"]
        try:
            if kind.startswith("c") or kind in ("n", "d", "v", "x"):
                continue
            if kind == "p" and graph is None:
                graph, promised = _problem(fields)
            elif kind == "p":
                raise ValueError("there is a second 'p' line. Keep one graph a file")
            elif kind != "e":
                raise ValueError("expected 'c', 'p', 'n' or 'e' first. Start comments with 'c'")
            elif graph is None:
                raise ValueError("an edge comes before the line 'p edge VERTICES EDGES'. Add it")
            else:
                u, v = _edge(fields, len(graph))
                listed += 1
                if u == v:
                    loops.append(number)
                else:
                    graph.add_edge(u, v)
        except ValueError as error:
            raise ValueError(f"{path}, line {number} ({line.strip()[:60]!r}): {error}.") from None

    if graph is None:
        raise ValueError(f"{path} has no line 'p edge VERTICES EDGES'. Is it a DIMACS graph?")
    if loops:
        warn(f"{path}: {len(loops)} loops were left out, the first on line {loops[0]}.")
    if promised not in (listed, graph.number_of_edges(), 2 * graph.number_of_edges()):
        warn(
            f"{path} announces {promised} edges but lists {listed}. It may have been cut short or "
            "edited; check it, or correct its 'p' line."
        )
    return graph


def _whole(fields: list[str]) -> list[int]:
    for field in fields:
        if not re.fullmatch(r"\+?[0-9]{1,18}", field):
            raise ValueError(f"{field[:20]!r} is not a whole number. Use plain digits")
    return [int(field) for field in fields]


def _problem(fields: list[str]) -> tuple[nx.Graph, int]:
    if fields and fields[0] in ("edge", "edges", "col", "clq", "clique"):
        fields = fields[1:]
    if len(fields) != 2:
        raise ValueError("expected 'p edge VERTICES EDGES'")
    vertices, edges = _whole(fields)
    if vertices > _MOST_VERTICES:
        raise ValueError(f"{vertices} vertices are past the limit of {_MOST_VERTICES}")
    return nx.empty_graph(range(1, vertices + 1)), edges


def _edge(fields: list[str], vertices: int) -> list[int]:
    if len(fields) not in (2, 3):
        raise ValueError("expected 'e U V', with two vertex numbers")
    ends = _whole(fields[:2])
    for end in ends:
        if not 1 <= end <= vertices:
            raise ValueError(
                f"vertex {end} is out of range. Number the vertices from 1 to {vertices}"
            )
    return ends
