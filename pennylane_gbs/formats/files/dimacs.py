"""Read graphs in the DIMACS clique format."""

import os
import re

import networkx as nx
import numpy as np

from .text import lines_of, opened

_MOST_VERTICES = 10**6


def read_dimacs(path: str | os.PathLike) -> nx.Graph:
    """The graph in a DIMACS `.clq`, `.col` or binary `.clq.b` file, with its vertices 1 … n.

    The file may be compressed. Comments, blank lines, repeated edges and any line ending are fine.
    Loops are kept, and the weights of vertices (`n` lines) and of edges become the attribute
    "weight". Any fault is a `ValueError` that names the line.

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
    promised, listed, weights = 0, 0, dict[int, dict]()
    with opened(path) as stream:
        text, triangle = _split_binary(stream.read())
    for number, line in enumerate(lines_of(text), 1):
        kind, *fields = re.split(r"[#%]", line)[0].lower().split() or ["c"]
        try:
            if kind == "p" and graph is None:
                graph, promised = _problem(fields)
            elif kind == "p":
                raise ValueError("there is a second 'p' line. Keep one graph per file")
            elif kind == "n" and len(fields) == 2:
                _set_weight(weights.setdefault(_whole(fields[:1])[0], {}), fields[1])
            elif kind == "e" and graph is not None:
                _add_edge(graph, fields)
                listed += 1
            elif kind == "e":
                raise ValueError("an edge comes before the line 'p edge VERTICES EDGES'. Add it")
            elif not kind.startswith("c") and kind not in ("d", "v", "x"):
                raise ValueError("expected 'e U V' or 'n VERTEX WEIGHT'. Start comments with 'c'")
        except ValueError as error:
            raise ValueError(f"{path}, line {number} ({line.strip()[:60]!a}): {error}.") from None

    if graph is None:
        raise ValueError(f"{path} has no line 'p edge VERTICES EDGES'. Is it a DIMACS graph?")
    if triangle is not None:
        graph.add_edges_from(_binary_edges(triangle, len(graph), path))
        listed = graph.size()
    for vertex in weights.keys() - graph:
        raise ValueError(f"{path} weighs the vertex {vertex}. Number them from 1 to {len(graph)}.")
    nx.set_node_attributes(graph, weights)
    # Some files count each edge from both ends, and some do not count loops.
    edges, loops = graph.size(), nx.number_of_selfloops(graph)
    if promised not in (listed, edges, edges - loops, 2 * edges, 2 * edges - loops):
        raise ValueError(
            f"{path} announces {promised} edges but lists {listed}. It may have been cut short: "
            "fetch it again, or correct its 'p' line."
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


def _add_edge(graph: nx.Graph, fields: list[str]) -> None:
    if len(fields) not in (2, 3):
        raise ValueError("expected 'e U V', with two vertex numbers")
    u, v = _whole(fields[:2])
    for end in (u, v):
        if end not in graph:
            raise ValueError(f"vertex {end} is out of range. Number them from 1 to {len(graph)}")
    graph.add_edge(u, v)
    if fields[2:]:
        _set_weight(graph[u][v], fields[2])


def _set_weight(attributes: dict, field: str) -> None:
    """Whole numbers stay exact at any size."""
    if not re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", field):
        raise ValueError(f"the weight {field[:20]!a} is not a number. Write it as 2 or 0.5")
    weight = int(field) if field.lstrip("+-").isdigit() else float(field)
    if attributes.setdefault("weight", weight) != weight:
        raise ValueError("an earlier line gives another weight. Keep one of them")
