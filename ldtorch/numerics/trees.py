"""Spanning trees of least cost in a directed graph."""

import math
from collections.abc import Sequence

Edge = tuple[int, int]


def least_in_tree(costs: Sequence[Sequence[float]], root: int) -> list[Edge] | None:
    """The edges of the cheapest tree along which every node leads to `root`, or None if some node cannot.

    `costs[i][j]` is the cost of the edge from `i` to `j`, infinite if there is none (Chu and Liu; Edmonds).
    """
    nodes = range(len(costs))
    edges = {(i, j): costs[i][j] for i in nodes for j in nodes if i not in (j, root) and costs[i][j] < math.inf}
    return _contract(edges, {node: node for node in nodes}, root)


def _contract(edges: dict[Edge, float], group: dict[int, int], root: int) -> list[Edge] | None:
    """The tree over groups of nodes, each of which is named by one of its members."""
    exits: dict[int, Edge] = {}
    for edge in sorted(edges, key=edges.__getitem__):
        if group[edge[0]] != group[edge[1]]:
            exits.setdefault(group[edge[0]], edge)
    if len(exits) < len(set(group.values())) - 1:
        return None
    cycle = _cycle({name: group[edge[1]] for name, edge in exits.items()}, root)
    if not cycle:
        return list(exits.values())
    # To leave the cycle from one of its groups costs what that edge does beyond the exit that it replaces.
    reduced = {
        edge: cost - (edges[exits[group[edge[0]]]] if group[edge[0]] in cycle else 0) for edge, cost in edges.items()
    }
    tree = _contract(reduced, {node: cycle[0] if name in cycle else name for node, name in group.items()}, root)
    if tree is None:
        return None
    leaving = {group[edge[0]] for edge in tree}
    return tree + [exits[name] for name in cycle if name not in leaving]


def _cycle(successor: dict[int, int], root: int) -> list[int]:
    for node in successor:
        walk = []
        while node != root and node not in walk:
            walk.append(node)
            node = successor[node]
        if node != root:
            return walk[walk.index(node) :]
    return []
