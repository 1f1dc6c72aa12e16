"""Seeded graphs of the kinds that the paper shows. Its own graphs were not published."""

import itertools

import networkx as nx
import numpy as np


def maximum_cliques(graph):
    cliques = list(nx.find_cliques(graph))
    size = max(map(len, cliques))
    return [set(clique) for clique in cliques if len(clique) == size]


def _planted(vertices, cliques, density, seed):
    """Random edges around the given 5-cliques, drawn until those are the only largest ones."""
    rng = np.random.default_rng(seed)
    while True:
        graph = nx.gnp_random_graph(vertices, density, seed=int(rng.integers(2**31)))
        for clique in cliques:
            graph.add_edges_from(itertools.combinations(clique, 2))
        found = maximum_cliques(graph)
        if nx.is_connected(graph) and len(found) == len(cliques) and len(found[0]) == 5:
            return graph


def eight_vertices(seed):
    return _planted(8, [range(5)], 0.4, seed)


def two_cliques(seed):
    """Two 5-cliques and links between them, symmetric under swapping the two."""
    rng = np.random.default_rng(seed)
    while True:
        links = np.triu(rng.random((5, 5)) < 0.25)
        inside = 1 - np.eye(5)
        graph = nx.from_numpy_array(
            np.block([[inside, links | links.T], [links | links.T, inside]])
        )
        if links.any() and len(maximum_cliques(graph)) == 2 and len(maximum_cliques(graph)[0]) == 5:
            return graph


def barabasi_albert(seed):
    return nx.barabasi_albert_graph(10, 3, seed=seed, initial_graph=nx.complete_graph(5))


def erdos_renyi(seed):
    """G(10, 0.5) with a largest clique of four or five, as in the paper."""
    rng = np.random.default_rng(seed)
    while True:
        graph = nx.gnp_random_graph(10, 0.5, seed=int(rng.integers(2**31)))
        if len(maximum_cliques(graph)[0]) in (4, 5):
            return graph


FAMILIES = {
    "8 vertices": (eight_vertices, "over 85%"),
    "Two cliques": (two_cliques, "each wins"),
    "Barabási–Albert": (barabasi_albert, "over 80%"),
    "Erdős–Rényi": (erdos_renyi, "over 65%"),
}
