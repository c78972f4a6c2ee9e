"""The approximate minimum degree ordering of Amestoy, Davis and Duff (1996).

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


@subroutine
def _enter(heads: Array, later: Array, earlier: Array, degree: int, node: int) -> None:
    later[node], earlier[node] = heads[degree], -1 - degree
    if heads[degree] >= 0:
        earlier[heads[degree]] = node
    heads[degree] = node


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
def minimum_degree(count: int, first: Array, lists: Array, work: Array, order: Array) -> None:
    """Order a graph, in which node v has the neighbours ``lists[first[v]:first[v + 1]]``.

    ``lists`` is an array, and the rest are pointers. All but ``order`` are work space.
    """
    size = count + 1
    length, elements, weight = work, after(work, size), after(work, 2 * size)
    degree, outside, mark = after(work, 3 * size), after(work, 4 * size), after(work, 5 * size)
    heads, later, earlier = after(work, 6 * size), after(work, 7 * size), after(work, 8 * size)
    merged, bins, binned = after(work, 9 * size), after(work, 10 * size), after(work, 11 * size)
    seen, clique = after(work, 12 * size), after(work, 13 * size)
    end, left, done, least, stamp = first[count], count, 0, 0, 0
    pool, heads[count] = simd.address(lists, 0), -1
    for v in range(count):
        heads[v] = bins[v] = mark[v] = seen[v] = -1
    for v in range(count):
        degree[v] = length[v] = first[v + 1] - first[v]
        elements[v], clique[v], merged[v], weight[v] = 0, 0, v, 1
        if length[v] > 16 + 10 * sqrt(count):  # A hub would be visited at every step. It goes last.
            left, weight[v] = left - 1, 0
            order[left] = v
        else:
            _enter(heads, later, earlier, degree[v], v)

    while left > 0:
        while heads[least] < 0:
            least += 1
        p = heads[least]
        _leave(heads, later, earlier, p)
        done, left, weight[p] = _emit(order, done, p, merged), left - weight[p], 0
        if end + count > lists.size:
            longer = np.empty(2 * (end + count), np.int64)
            for at in range(end):
                longer[at] = lists[at]
            lists = longer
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
                if weight[v] > 0 and mark[v] != p:
                    mark[v], pool[end], members = p, v, members + weight[v]
                    end += 1
                    _leave(heads, later, earlier, v)
        first[p], length[p] = begin, end - begin

        # Count the members of every other element that lie outside the new one.
        for at in range(begin, end):
            v = pool[at]
            for place in range(first[v], first[v] + elements[v]):
                e = pool[place]
                outside[e] = (outside[e] if mark[e] == p else clique[e]) - weight[v]
                mark[e] = p

        for at in range(begin, end):
            v = pool[at]
            start = kept = last = first[v]
            bound = key = 0
            for place in range(start, start + length[v]):
                u = pool[place]
                if place < start + elements[v]:
                    clique[u] = clique[u] if outside[u] > 0 else 0
                    adds = outside[u] if clique[u] else 0
                    last = kept + (adds > 0)
                else:
                    adds = weight[u] if mark[u] != p else 0
                if adds > 0:
                    pool[kept], kept, bound, key = u, kept + 1, bound + adds, key + u
            if bound == 0:  # It has no neighbour outside, so it can be eliminated at no cost.
                done = _emit(order, done, v, merged)
                left, members, weight[v] = left - weight[v], members - weight[v], 0
            else:  # The list has lost p or an element of it, which leaves room for the new one.
                pool[kept] = pool[last]
                pool[last] = p
                elements[v], length[v] = last + 1 - start, kept + 1 - start
                degree[v], outside[v] = min(degree[v], bound), key % count
                binned[v], bins[key % count] = bins[key % count], v

        for at in range(begin, end):
            v = -1
            if weight[pool[at]] > 0:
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
            if weight[v] > 0:
                degree[v] = min(degree[v] + members, left) - weight[v]
                _enter(heads, later, earlier, degree[v], v)
                least, pool[end], end = min(least, degree[v]), v, end + 1
        length[p] = end - begin
