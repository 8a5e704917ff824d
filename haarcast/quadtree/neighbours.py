"""Exact nearest neighbours in the plane, from a k-d tree that halves each box's longer side.

SciPy's `KDTree` would not do here. It does not promise an order for points at equal distances,
which tiles need in order to agree on gridded data, and it cannot search many groups in one call.
It is also slower: to build on 200,000 uniform points and search from as many in Morton order, it
took 1.6 times as long for 9 neighbours and 2.1 times for 31.
"""

from dataclasses import dataclass

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Floats, Ints

_LEAF = 24
_START, _STOP, _CHILD, _LOWEST, _LEVEL = 0, 1, 2, 3, 4
"""A node's run of points, its first child or 0, its lowest point number, and its depth."""


@dataclass(frozen=True)
class NeighbourTree:
    """Points to search among. Of two at the same distance, the earlier is the nearer.

    Queries are fastest in an order that keeps near ones together, such as Morton's.

    >>> tree = NeighbourTree.of(np.array([0.0, 1.0, 3.0, 7.0]), np.zeros(4))
    >>> tree.nearest(np.array([2.5]), np.zeros(1), 2)
    (array([[2, 1]]), array([[0.5, 1.5]]))
    >>> tree.around(np.array([2]), 2)[0]
    array([[1, 0]])
    """

    x: Floats
    y: Floats
    starts: Ints
    _arrays: tuple[Floats, Floats, Ints, Ints, Floats]

    @classmethod
    def of(cls, x: Floats, y: Floats, starts: Ints | None = None) -> "NeighbourTree":
        """Build a tree. `starts`, rising from 0, cuts the points into groups searched apart."""
        starts = np.zeros(1, np.int64) if starts is None else starts
        x, y = np.array(x, np.float64), np.array(y, np.float64)
        return cls(x, y, starts, _build(x.copy(), y.copy(), np.append(starts, len(x))))

    def nearest(
        self, x: Floats, y: Floats, k: int, group: Ints | None = None
    ) -> tuple[Ints, Floats]:
        """Find the k points nearest to each place and their distances, both of shape (places, k).

        The nearest comes first. Where a group has too few, -1 and infinity fill the row.
        """
        group = np.zeros(len(x), np.int64) if group is None else np.array(group, np.int64)
        x, y = np.array(x, np.float64), np.array(y, np.float64)
        return _search(*self._arrays, x, y, group, np.full(len(x), -1), k)

    def around(self, points: Ints, k: int) -> tuple[Ints, Floats]:
        """Find the nearest others in the same group, for some of the tree's own points."""
        group = np.searchsorted(self.starts, points, side="right") - 1
        own = np.array(points, np.int64)
        return _search(*self._arrays, self.x[points], self.y[points], group, own, k)


@kernel
def _build(x: Floats, y: Floats, edges: Ints) -> tuple[Floats, Floats, Ints, Ints, Floats]:
    """Reorders x and y. Node g is the root of group g, and siblings are adjacent."""
    number, count = np.arange(len(x)), len(edges) - 1
    nodes, boxes = np.zeros((count + len(x) // 4 + 2, 5), np.int64), np.empty((0, 4))
    spare = np.empty(len(x)), np.empty(len(x)), np.empty(len(x), np.int64)
    for group in range(count):
        nodes[group, _START], nodes[group, _STOP] = edges[group], edges[group + 1]
    node = 0
    while node < count:
        if count + 2 > len(boxes):
            nodes, boxes = _grown(nodes, boxes, count)
        start, stop = nodes[node, _START], nodes[node, _STOP]
        west, south, east, north = np.inf, np.inf, -np.inf, -np.inf
        for i in range(start, stop):
            west, east = min(west, x[i]), max(east, x[i])
            south, north = min(south, y[i]), max(north, y[i])
        boxes[node, 0], boxes[node, 1], boxes[node, 2], boxes[node, 3] = west, south, east, north
        nodes[node, _LOWEST] = number[start] if stop > start else 0
        if stop - start > _LEAF:
            if east - west >= north - south:
                middle = _partition(x, y, number, spare, start, stop, west / 2 + east / 2)
            else:
                middle = _partition(y, x, number, spare, start, stop, south / 2 + north / 2)
            if middle in (start, stop):  # The points coincide, to rounding.
                middle = (start + stop) // 2
            nodes[node, _CHILD] = count
            nodes[count, _START], nodes[count, _STOP] = start, middle
            nodes[count + 1, _START], nodes[count + 1, _STOP] = middle, stop
            nodes[count, _LEVEL] = nodes[count + 1, _LEVEL] = nodes[node, _LEVEL] + 1
            count += 2
        node += 1
    return x, y, number, nodes[:count], boxes[:count]


@subkernel
def _grown(nodes: Ints, boxes: Floats, count: int) -> tuple[Ints, Floats]:
    size = max(len(nodes), 2 * count + 2)
    more_nodes, more_boxes = np.zeros((size, 5), np.int64), np.empty((size, 4))
    for node in range(count):
        for field in range(5):
            more_nodes[node, field] = nodes[node, field]
    for node in range(len(boxes)):
        for side in range(4):
            more_boxes[node, side] = boxes[node, side]
    return more_nodes, more_boxes


@subkernel
def _partition(
    along: Floats,
    across: Floats,
    number: Ints,
    spare: tuple[Floats, Floats, Ints],
    start: int,
    stop: int,
    cut: float,
) -> int:
    """Stable, so a node's first point has its lowest number. Writing both ways spares a branch."""
    low, high = start, 0
    for i in range(start, stop):
        a, b, n = along[i], across[i], number[i]
        along[low], across[low], number[low] = a, b, n
        spare[0][high], spare[1][high], spare[2][high] = a, b, n
        low += a < cut
        high += a >= cut
    for i in range(high):
        along[low + i], across[low + i], number[low + i] = spare[0][i], spare[1][i], spare[2][i]
    return low


@subkernel
def _to_box(boxes: Floats, node: int, x: float, y: float) -> float:
    box = np.uint64(node)  # An unsigned index needs no test for a negative one.
    dx = max(boxes[box, 0] - x, x - boxes[box, 2], 0.0)
    dy = max(boxes[box, 1] - y, y - boxes[box, 3], 0.0)
    return float(dx * dx + dy * dy)


@kernel
def _search(
    x: Floats,
    y: Floats,
    number: Ints,
    nodes: Ints,
    boxes: Floats,
    at_x: Floats,
    at_y: Floats,
    group: Ints,
    own: Ints,
    k: int,
) -> tuple[Ints, Floats]:
    """Gathers the points within a bound guessed from the last query, and then ranks them.

    Neither step branches on a point's distance, which keeping a sorted list would do at random.
    """
    found, distance = np.full((len(at_x), k), -1), np.full((len(at_x), k), np.inf)
    waiting, room = np.empty(nodes[-1, _LEVEL] + 2, np.int64), 2 * k + _LEAF
    squares, points = np.empty(room + _LEAF), np.empty(room + _LEAF, np.int64)
    best, order, guess = np.empty(k + 1), np.empty(k + 1, np.int64), np.inf
    for q in range(len(at_x) if k else 0):
        qx, qy, skipped, held = at_x[q], at_y[q], own[q], 0
        for attempt in (guess, 3 * guess, np.inf):
            bound, last, held, top = attempt, len(x), 0, 1
            waiting[0] = group[q]
            while top:
                top -= 1
                node = waiting[top]
                square = _to_box(boxes, node, qx, qy)
                if square > bound or (square == bound and nodes[node, _LOWEST] > last):
                    continue
                while nodes[node, _CHILD]:
                    child = nodes[node, _CHILD]
                    one, two = _to_box(boxes, child, qx, qy), _to_box(boxes, child + 1, qx, qy)
                    waiting[top], node = child + (one <= two), child + (two < one)
                    top += max(one, two) <= bound
                for i in range(np.uint64(nodes[node, _START]), np.uint64(nodes[node, _STOP])):
                    dx, dy = x[i] - qx, y[i] - qy
                    square = dx * dx + dy * dy
                    squares[np.uint64(held)], points[np.uint64(held)] = square, number[i]
                    held += (square <= bound) & (number[i] != skipped)
                if held >= room:
                    held = _keep_nearest(squares, points, held, best, order)
                    bound, last = squares[k - 1], points[k - 1]
            if held >= k:
                break
        held = _keep_nearest(squares, points, held, best, order)
        for slot in range(held):
            found[q, slot], distance[q, slot] = points[slot], np.sqrt(squares[slot])
        guess = squares[k - 1] * (1 + 2 / np.sqrt(k)) if held == k else np.inf
    return found, distance


@subkernel
def _keep_nearest(squares: Floats, points: Ints, held: int, best: Floats, order: Ints) -> int:
    """Sorts the nearest k to the front. The two work arrays have a spare slot for the others."""
    k = len(best) - 1
    for i in range(held):
        square, point, rank = squares[i], points[i], 0
        for j in range(held):
            rank += (squares[j] < square) | ((squares[j] == square) & (points[j] < point))
        best[min(rank, k)], order[min(rank, k)] = square, point
    for slot in range(min(held, k)):
        squares[slot], points[slot] = best[slot], order[slot]
    return min(held, k)
