"""The approximate minimum mean fill ordering of Rothberg and Eisenstat (1998).

The degrees are the bounds of Amestoy, Davis and Duff (1996). The next node to go is the one that
adds the fewest edges, not counting those within its latest clique, over the square root of its
weight. Its *score* is the square root of twice that number, which is at most its degree.

Eliminating a node turns it into an *element*, which stands for the clique of its neighbours. The
list of a node names its elements first, and then the nodes that none of those joins it to. Nodes
with equal lists merge into one, whose ``weight`` counts them.
"""

from math import sqrt

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.passes import after

# The arrays of work space, each with an entry for every node.
WORK = 14
# A node with so many neighbours would add too many edges.
_MOST_NEIGHBOURS = 50


@subroutine
def _enter(heads: Array, later: Array, earlier: Array, score: int, node: int) -> None:
    later[node], earlier[node] = heads[score], -1 - score
    if heads[score] >= 0:
        earlier[heads[score]] = node
    heads[score] = node


@subroutine
def _leave(heads: Array, later: Array, earlier: Array, node: int) -> None:
    if later[node] >= 0:
        earlier[later[node]] = earlier[node]
    if earlier[node] >= 0:
        later[earlier[node]] = later[node]
    else:
        heads[-1 - earlier[node]] = later[node]


@subroutine
def _emit(order: Array, done: int, node: int, merged: Array) -> int:
    """Append a node and those merged into it, which form a ring."""
    order[done], member = node, merged[node]
    while member != node:
        done += 1
        order[done], member = member, merged[member]
    return done + 1


@subroutine
def _longer(lists: Array, used: int, room: int) -> Array:
    longer = np.empty(2 * (used + room), np.int64)
    simd.move(simd.address(longer, 0), simd.address(lists, 0), used)
    return longer


@subroutine
def minimum_fill(count: int, first: Array, lists: Array, work: Array, order: Array) -> None:
    """Order a graph, in which node v has the neighbours ``lists[first[v]:first[v + 1]]``.

    ``lists`` is an array, and the rest are pointers. All but ``order`` are work space.
    """
    size = count + 1
    length, elements, weight = work, after(work, size), after(work, 2 * size)
    degree, outside, mark = after(work, 3 * size), after(work, 4 * size), after(work, 5 * size)
    heads, later, earlier = after(work, 6 * size), after(work, 7 * size), after(work, 8 * size)
    merged, bins, binned = after(work, 9 * size), after(work, 10 * size), after(work, 11 * size)
    seen, clique = after(work, 12 * size), after(work, 13 * size)
    end, done, least = first[count], 0, 0
    pool, heads[count] = simd.address(lists, 0), -1
    for v in range(count):
        heads[v] = bins[v] = mark[v] = seen[v] = -1
        length[v] = first[v + 1] - first[v]
    # A node with fewer neighbours than each of those has goes first, and joins them by edges.
    # That spares a visit to the long list of a row for every column in it.
    hub = 16 + int(10 * sqrt(count))
    for v in range(count):
        at, stop = first[v], first[v + 1]
        while at < stop and length[v] < length[pool[at]]:
            at += 1
        elements[v], clique[v], merged[v], weight[v] = 0, 0, v, int(length[v] <= hub)
        if at == stop and length[v] < _MOST_NEIGHBOURS:
            order[done], done, weight[v], clique[v] = v, done + 1, 0, 1
    last = count
    for v in range(count):
        if weight[v]:
            if end + count >= lists.size:
                lists = _longer(lists, end, count)
                pool = simd.address(lists, 0)
            begin, seen[v] = end, v
            for at in range(first[v], first[v] + length[v]):
                u = pool[at]
                start, stop = (first[u], first[u] + length[u]) if clique[u] else (at, at + 1)
                for place in range(start, stop):
                    u = pool[end] = pool[place]
                    end += (seen[u] != v) & (weight[u] > 0)
                    seen[u] = v
            first[v], length[v], degree[v] = begin, end - begin, end - begin
            if length[v] <= hub:
                _enter(heads, later, earlier, degree[v], v)
            else:
                weight[v], end = 0, begin
        if not (weight[v] or clique[v]):  # A hub would be visited at every step. It goes last.
            last -= 1
            order[last] = v
    left, stamp, mask = last - done, count, 0
    while 2 * mask + 1 < count:
        mask = 2 * mask + 1

    while left > 0:
        while heads[least] < 0:
            least += 1
        p = heads[least]
        _leave(heads, later, earlier, p)
        done, left, weight[p] = _emit(order, done, p, merged), left - weight[p], 0
        if end + count > lists.size:
            lists = _longer(lists, end, count)
            pool = simd.address(lists, 0)

        # The new element takes in the neighbours of p, and those of its elements.
        begin, members = end, 0
        for at in range(first[p], first[p] + length[p]):
            start, stop = at, at + 1
            if at < first[p] + elements[p]:
                e = pool[at]
                start, stop, clique[e] = first[e], first[e] + (length[e] if clique[e] else 0), 0
            for place in range(start, stop):
                v = pool[place]
                if weight[v] > 0:  # The weight of a member is negative, until the step ends.
                    pool[end], members, weight[v] = v, members + weight[v], -weight[v]
                    end += 1
                    _leave(heads, later, earlier, v)
        first[p], length[p] = begin, end - begin

        # Count the members of every other element that lie outside the new one.
        for at in range(begin, end):
            v = pool[at]
            for place in range(first[v], first[v] + elements[v]):
                e = pool[place]
                outside[e] = (outside[e] if mark[e] == p else clique[e]) + weight[v]
                mark[e] = p

        for at in range(begin, end):
            v = pool[at]
            start = kept = first[v]
            bound = key = 0
            for place in range(start, start + elements[v]):
                e = pool[kept] = pool[place]
                adds = min(outside[e], clique[e])  # With none outside, an element is absorbed.
                is_kept = int(adds > 0)
                clique[e] *= is_kept
                kept, bound, key = kept + is_kept, bound + adds * is_kept, key + e * is_kept
            last = kept
            for place in range(start + elements[v], start + length[v]):
                u = pool[kept] = pool[place]
                is_kept = int(weight[u] > 0)
                kept, bound, key = kept + is_kept, bound + max(weight[u], 0), key + u * is_kept
            if bound == 0:  # It has no neighbour outside, so it can be eliminated at no cost.
                done = _emit(order, done, v, merged)
                left, members, weight[v] = left + weight[v], members + weight[v], 0
            else:  # The list has lost p or an element of it, which leaves room for the new one.
                pool[kept] = pool[last]
                pool[last] = p
                elements[v], length[v] = last + 1 - start, kept + 1 - start
                degree[v], outside[v] = min(degree[v], bound), key & mask
                binned[v], bins[key & mask] = bins[key & mask], v

        for at in range(begin, end):
            v = -1
            if weight[pool[at]] < 0:
                v, bins[outside[pool[at]]] = bins[outside[pool[at]]], -1
            while v >= 0 and binned[v] >= 0:
                stamp += 1
                for place in range(first[v], first[v] + length[v]):
                    seen[pool[place]] = stamp
                before, u = v, binned[v]
                while u >= 0:
                    place, stop = first[u], first[u] + length[u]
                    while place < stop and seen[pool[place]] == stamp:
                        place += 1
                    if place == stop and length[u] == length[v]:
                        weight[v], weight[u], binned[before] = weight[v] + weight[u], 0, binned[u]
                        merged[v], merged[u] = merged[u], merged[v]
                    else:
                        before = u
                    u = binned[u]
                v = binned[v]

        clique[p], stop, end = members, end, begin
        for at in range(begin, stop):
            v = pool[at]
            if weight[v] < 0:
                weight[v] = -weight[v]
                degree[v] = min(degree[v] + members, left) - weight[v]
                joined = members - weight[v]
                fill, score = degree[v] * degree[v] - joined * joined, 0
                if fill > 0:
                    score = int(sqrt(fill / sqrt(weight[v]) if weight[v] > 1 else fill))
                _enter(heads, later, earlier, score, v)
                least, pool[end], end = min(least, score), v, end + 1
        length[p] = end - begin
