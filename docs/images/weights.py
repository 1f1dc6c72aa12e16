"""Draws weights.png, beside this file."""

from itertools import combinations
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import pennylane_gbs as gbs

graph = nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3)])
base, pairs = gbs.rescale(graph, mean_photons=1), list(combinations(range(4), 2))
places = {0: (0, 1), 1: (0, -1), 2: (1, 0), 3: (2, 0)}
figure, axes = plt.subplots(2, 2, figsize=(7, 4), width_ratios=(1, 2), layout="constrained")
for (left, right), weights in zip(axes, ([1, 1, 1, 1], [0.3, 0.3, 1, 4]), strict=True):
    gbs.plot.graph(graph, weights=weights, pos=places, ax=left).margins(0.25)
    left.set_title(f"w = {weights}")
    probs = np.exp(gbs.log_prob([np.isin(range(4), pair) for pair in pairs], weights, base))
    right.bar([f"{j}–{k}" for j, k in pairs], probs, color="#4477aa")
    right.set(ylabel="Probability", ylim=(0, 0.25))
    right.spines[["top", "right"]].set_visible(False)
right.set_xlabel("The two detectors that see one photon each")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
