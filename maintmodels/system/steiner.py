"""The best tree from the root that spans a set of parts: a Steiner arborescence.

The tree may pass through any operations, but through no other part. With d(v, w) the best path from
v to w through operations only, the best tree that hangs from v and spans exactly the set S is

    tree(v, S) = best of   d(v, w) + tree(w, S - w)               for a part w in S,
                           tree(v, A) + tree(v, S - A)            for a split of S,
                           d(v, w) + tree(w, A) + tree(w, S - A)  for an operation w and a split,

which is the recursion of Dreyfus and Wagner. It holds for graphs with cycles too, and its work
is exponential in the parts, 3^n, but not in the operations. Sets are bit masks over the parts.

What "+" and "best" mean is up to a `Measure`: the cost alone, or the cost and then the downtime.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Ints


class Measure(NamedTuple):
    """How to combine arrays of measures of paths and trees."""

    #: One after the other, and two branches from one node.
    in_series: Callable[[Any, Any], Any]
    in_parallel: Callable[[Any, Any], Any]
    #: Along the first axis, and of two arrays.
    best: Callable[[Any], Any]
    better: Callable[[Any, Any], Any]


COST = Measure(np.add, np.add, np.minimum.reduce, np.minimum)


class SteinerTrees:
    """The nodes are the parts, then the operations, and last the root."""

    def __init__(self, arcs: Any, zeros: Any, parts: int, measure: Measure) -> None:
        """`arcs` is by an arc's head and then its tail, and `zeros` by set and node."""
        self._parts, self._measure = parts, measure
        #: d(v, w) at [w, v], by the recursion of Floyd and Warshall.
        self._paths = arcs
        for operation in range(parts, arcs.shape[0] - 1):
            through = measure.in_series(self._paths[[operation]], self._paths[:, [operation]])
            self._paths = measure.better(self._paths, through)
        #: tree(v, S) at [S, v].
        self._trees = zeros
        self._is_known = np.arange(2**parts) == 0

    def from_root(self, whole: int) -> Any:
        """The measure of the best tree of each set; it holds for all subsets of `whole`."""
        sets = subsets(whole)
        for subset in sets[~self._is_known[sets]].tolist():
            self._trees[subset] = self._best_tree(subset)
        self._is_known[sets] = True
        return self._trees[:, -1]

    def _best_tree(self, whole: int) -> Any:
        in_series, in_parallel, best, better = self._measure
        paths, trees = self._paths, self._trees
        inside = np.array(list(members(whole)))
        to_a_part = best(in_series(paths[inside], trees[whole - (1 << inside), inside, None]))
        if len(inside) == 1:
            return to_a_part
        halves = subsets(whole & (whole - 1))[1:]  # without the first part: each split once
        split = best(in_parallel(trees[halves], trees[whole - halves]))
        to_a_split = best(in_series(paths[self._parts :], split[self._parts :, None]))
        return better(better(to_a_part, split), to_a_split)


def members(mask: int) -> Iterator[int]:
    """The positions of the bits that are set."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def subsets(mask: int) -> Ints:
    """In rising order, so that each comes after its own subsets."""
    found = np.zeros(1 << mask.bit_count(), dtype=np.int64)
    for place, i in enumerate(members(mask)):
        found[1 << place : 2 << place] = found[: 1 << place] + (1 << i)
    return found
