"""The dependency graph: what must be opened or replaced to get at what."""

import textwrap
from itertools import pairwise
from statistics import fmean
from typing import Any

import networkx as nx
from matplotlib.axes import Axes

from maintmodels.core.errors import TooLargeError
from maintmodels.core.plot_style import COLOURS, GREY, PALE, short
from maintmodels.core.plots import Pictures
from maintmodels.system.amounts import at
from maintmodels.system.components import Component

_ROOT = ""
_MOST_JOBS = 100
_ACROSS = 4


def pictures(answer: Any) -> Pictures:
    """For a model, or its result."""
    return {"graph": graph} if hasattr(getattr(answer, "model", answer), "access_graph") else {}


def graph(answer: Any, ax: Axes, period: int = 0) -> None:
    """Each arrow has the cost of the job at its head, once the one at its tail is done."""
    model = getattr(answer, "model", answer)
    jobs = model.access_graph.jobs
    period = model.checked_period(period)
    if len(jobs) > _MOST_JOBS:
        raise TooLargeError(f"{len(jobs):,} jobs are too many to draw; the limit is {_MOST_JOBS}.")
    network = nx.DiGraph()
    for name, arcs in model.access_graph.arcs.items():
        for source, cost in arcs.items():
            network.add_edge(source or _ROOT, name, cost=at(cost, period))
    routes, places = _laid_out(network)
    size = "small" if len(jobs) <= 14 else "xx-small"
    boxes = {}
    for name in network:
        is_part = isinstance(jobs.get(name), Component)
        text = short(name) or f"set-up: {at(model.setup_cost, period):g}"
        box = {"boxstyle": "round" if is_part else "square", "ec": GREY}
        box["fc"] = COLOURS[4] if is_part else PALE
        boxes[name] = ax.text(
            *places[name], textwrap.fill(text, 14), ha="center", va="center", size=size, bbox=box
        ).get_bbox_patch()
    for (tail, head), route in routes.items():
        for start, end in pairwise(route):
            arrow: dict[str, Any] = {"arrowstyle": "->" if end == head else "-", "color": GREY}
            arrow |= {"patchA": boxes.get(start), "patchB": boxes.get(end)}
            ax.annotate("", places[end], places[start], arrowprops=arrow, zorder=1)
        x0, y0 = places[route[-2]]
        x1, y1 = places[head]
        share = 0.65 if (head, tail) in routes else 0.5  # opposite arcs keep their costs apart
        if len(route) > 2:
            share = 0.0
        ax.text(
            x0 + share * (x1 - x0), y0 + share * (y1 - y0), f"{network[tail][head]['cost']:g}",
            ha="center", va="center", size=size, bbox={"fc": "white", "ec": "none", "pad": 1},
        )  # fmt: skip
    ax.set(xlim=(0, 1), ylim=(0, 1))
    when = f" in period {period}" if model.cycle_length > 1 else ""
    ax.set_title(f"Costs of access{when}: parts in blue, operations in grey")
    ax.set_axis_off()


def _laid_out(network: Any) -> tuple[dict[Any, list[Any]], dict[Any, tuple[float, float]]]:
    """Each arc's route, and the places. An arc that skips a layer gets a place of its own there."""
    if nx.is_directed_acyclic_graph(network):
        layers = list(nx.topological_generations(network))
    else:
        layers = list(nx.bfs_layers(network, _ROOT))
    depths = {name: depth for depth, layer in enumerate(layers) for name in layer}
    routes, steps = {}, nx.DiGraph()
    for tail, head in network.edges:
        bends = [(tail, head, depth) for depth in range(depths[tail] + 1, depths[head])]
        for bend in bends:
            layers[bend[2]].append(bend)
        routes[tail, head] = [tail, *bends, head]
        nx.add_path(steps, routes[tail, head])
    # Each layer in the order of its neighbours in the one before, up and down, to undo crossings.
    for order in (layers[::-1], layers):
        for before, layer in pairwise(order):
            place = {name: i / len(before) for i, name in enumerate(before)}
            near = {n: [place[o] for o in nx.all_neighbors(steps, n) if o in place] for n in layer}
            layer.sort(key={n: fmean(near[n] or [0.0]) for n in layer}.__getitem__)
    return routes, _places(layers)


def _places(layers: list[list[Any]]) -> dict[Any, tuple[float, float]]:
    """Layers run down the page. Wide ones run across it, and a long chain winds to and fro."""
    widest, places = max(map(len, layers)), {}
    for depth, layer in enumerate(layers):
        for i, name in enumerate(layer):
            along, aside = (depth + 0.5) / len(layers), (i + 0.5) / len(layer)
            if widest == 1 and len(layers) > _ACROSS:
                row, column = divmod(depth, _ACROSS)
                x, rows = (column + 0.5) / _ACROSS, -(-len(layers) // _ACROSS)
                places[name] = 1 - x if row % 2 else x, 1 - (row + 0.5) / rows
            else:
                places[name] = (along, 1 - aside) if widest > _ACROSS + 2 else (aside, 1 - along)
    return places
