"""Read graphs in the DIMACS clique format."""

import io
import os
import re
from collections import defaultdict
from pathlib import Path

import networkx as nx
import numpy as np

from ..errors import warn
from .text import blocks_of_lines, opened

_MOST_VERTICES = 10**6


def read_dimacs(path: str | os.PathLike) -> nx.Graph:
    """The graph in a DIMACS `.clq`, `.col` or binary `.clq.b` file, with its vertices 1 … n.

    The file may be compressed, and in UTF-8, UTF-16, UTF-32 or a legacy code page. Comments, blank
    lines, repeated edges and any line ending are fine. The weights of vertices (`n` lines) become
    the attribute "weight"; those of edges are ignored. Loops, unreadable weights and an edge count
    that differs from the `p` line raise a warning. Any other fault is a `ValueError` that names
    the line.

    Args:
        path: The file.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "edge.clq")
    ...     _ = path.write_text("p edge 2 1\\nn 1 5\\nn 2 0.5\\ne 1 2\\n")
    ...     dict(gbs.read_dimacs(path).nodes(data="weight"))
    {1: 5, 2: 0.5}
    """
    graph: nx.Graph | None = None
    promised, listed, loops, weights = 0, 0, [], []
    with opened(Path(path)) as stream:
        data = stream.read()
    text, triangle = _split_binary(data)
    blocks = blocks_of_lines(io.BufferedReader(io.BytesIO(text)))
    lines = [line for block in blocks for line in block]
    for number, line in enumerate(lines, 1):
        content = re.split(r"[#%]", line)[0].lower()
        kind, *fields = content.split() or ["c"]
        try:
            if kind.startswith("c") or kind in ("d", "v", "x"):
                continue
            if kind == "n":
                weights.append((number, fields))
            elif kind == "p" and graph is None:
                graph, promised = _problem(fields)
            elif kind == "p":
                raise ValueError("there is a second 'p' line. Keep one graph per file")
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
            raise ValueError(f"{path}, line {number} ({line.strip()[:60]!a}): {error}.") from None

    if graph is None:
        raise ValueError(f"{path} has no line 'p edge VERTICES EDGES'. Is it a DIMACS graph?")
    if triangle is not None:
        graph.add_edges_from(_binary_edges(triangle, len(graph), path))
        listed = graph.number_of_edges()
    _set_weights(graph, weights, path)
    if loops:
        warn(f"{path}: {len(loops)} loops were left out, the first on line {loops[0]}.")
    if promised not in (listed, graph.number_of_edges(), 2 * graph.number_of_edges()):
        warn(
            f"{path} announces {promised} edges but lists {listed}. It may have been cut short or "
            "edited; check it, or correct its 'p' line."
        )
    return graph


def _split_binary(data: bytes) -> tuple[bytes, bytes | None]:
    """Split a binary file: its first line has the length of its text, and the edges follow."""
    head = re.match(rb"\s*(\d{1,9})\s*?\n(?=\s*[cp])", data)
    if head is None:
        return data, None
    end = head.end() + int(head[1])
    return b"\n" + data[head.end() : end], data[end:]


def _binary_edges(data: bytes, vertices: int, path: str | os.PathLike) -> list[tuple[int, int]]:
    """Row `i` of the lower triangle fills `i // 8 + 1` bytes, from the highest bit down."""
    ends = np.cumsum(np.arange(vertices) // 8 + 1)
    size = ends[-1] if vertices else 0
    if len(data) != size:
        raise ValueError(
            f"{path} is in the binary DIMACS format, where {vertices} vertices take {size} bytes, "
            f"but it has {len(data)}. It was cut short or copied as text; fetch it again."
        )
    edges = []
    for i, row in enumerate(np.split(np.frombuffer(data, np.uint8), ends[:-1])):
        edges += [(j + 1, i + 1) for j in np.flatnonzero(np.unpackbits(row)[:i]).tolist()]
    return edges


def _set_weights(
    graph: nx.Graph, lines: list[tuple[int, list[str]]], path: str | os.PathLike
) -> None:
    """A vertex whose weight is in doubt gets none, so that `find_clique` refuses to guess."""
    found: dict[int, set] = defaultdict(set)
    faulty = []
    for number, fields in lines:
        parts = re.fullmatch(r"\+?([0-9]{1,18}) (\S{1,99})", " ".join(fields))
        vertex, weight = (int(parts[1]), _weight(parts[2])) if parts else (0, None)
        found[vertex].add(weight)
        if vertex not in graph or weight is None or len(found[vertex]) > 1:
            faulty.append(number)
    for vertex, weights in found.items():
        if vertex in graph and len(weights) == 1 and None not in weights:
            graph.nodes[vertex]["weight"] = weights.pop()
    if faulty:
        warn(
            f"{path}: {len(faulty)} weights are unreadable or contradict others, the first on "
            f"line {faulty[0]}. They were left out. Write 'n VERTEX WEIGHT', once for each vertex."
        )


def _weight(field: str) -> float | None:
    if re.fullmatch(r"[+-]?[0-9]+", field):
        return int(field)
    return (
        float(field)
        if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", field)
        else None
    )


def _whole(fields: list[str]) -> list[int]:
    for field in fields:
        if not re.fullmatch(r"\+?[0-9]{1,18}", field):
            raise ValueError(f"{field[:20]!a} is not a whole number. Use plain digits")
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
