"""The passes over a block's runs in which a graph of operations is worked out.

An exponential is a long chain of dependent operations with many constants. A processor with few vector registers
cannot overlap such chains within a whole integration step, but does so in a short loop that holds nothing else.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

from sdc.simulation.kernels.graphs import Node
from sdc.simulation.kernels.processor import WIDTH
from sdc.simulation.workspace import LANES

#: Operations. The processor keeps about this many decoded, and LLVM's time grows faster than a pass's length.
LONGEST_PASS = 1500
MOST_SCRATCH = 32_000  # numbers, which lie on the stack


class Passes(NamedTuple):
    """The nodes that each pass works out, and the scratch row of each that a later pass reads."""

    passes: list[list[int]]
    scratch: dict[int, int]

    @property
    def rows(self) -> int:
        return max(self.scratch.values(), default=-1) + 1

    @property
    def lanes(self) -> int:
        """How many go through all the passes together."""
        return min(MOST_SCRATCH // max(self.rows, 1) // WIDTH * WIDTH, LANES)


def single(nodes: list[Node]) -> Passes:
    """One pass for all. Constants and inputs belong to none: each pass reads those that it needs."""
    return Passes([[i for i, node in enumerate(nodes) if node.arguments]], {})


def split(nodes: list[Node], results: list[int], exponentials: bool = True) -> Passes:
    """Passes of limited length. With `exponentials`, passes of those lie between passes of all else."""
    calls = any(node.callee is not None for node in nodes)
    passes = [
        members[start : start + length]
        for members in (_by_exponentials(nodes) if exponentials and not calls else single(nodes).passes)
        for length in [max(math.ceil(len(members) / max(math.ceil(len(members) / LONGEST_PASS), 1)), 1)]
        for start in range(0, max(len(members), 1), length)
    ]
    if calls:
        passes = _with_whole_calls(nodes, passes)
    last = {i: own for own, members in enumerate(passes) for node in members for i in nodes[node].arguments}
    last |= dict.fromkeys(results, len(passes) - 1)
    scratch: dict[int, int] = {}
    free: list[int] = []
    freed: dict[int, list[int]] = defaultdict(list)  # by the last pass that reads them
    fresh = itertools.count()
    for own, members in enumerate(passes):
        free += freed[own - 1]
        for i in (i for i in members if last[i] > own):
            scratch[i] = free.pop() if free else next(fresh)
            freed[last[i]].append(scratch[i])
    return Passes(passes, scratch) if next(fresh) <= MOST_SCRATCH // WIDTH else single(nodes)


def _with_whole_calls(nodes: list[Node], passes: list[list[int]]) -> list[list[int]]:
    """The results of a call are read in its own pass, before the next call overwrites them."""
    joined = [passes[0]]
    for members in passes[1:]:
        results = list(itertools.takewhile(lambda i: nodes[i].operation == "result", members))
        joined[-1] = joined[-1] + results
        if len(results) < len(members):
            joined.append(members[len(results) :])
    return joined


def _by_exponentials(nodes: list[Node]) -> list[list[int]]:
    """Each node is as late as it can be. Counted from the last, the odd passes hold the exponentials."""
    first: dict[int, int] = defaultdict(int)  # the first pass that reads a node
    passes: dict[int, list[int]] = {0: []}
    for i in reversed(single(nodes).passes[0]):
        own = first[i] + first[i] % 2 + (nodes[i].operation == "exp")
        passes.setdefault(own, []).append(i)
        for argument in nodes[i].arguments:
            first[argument] = max(first[argument], own)
    return [passes[own][::-1] for own in sorted(passes, reverse=True)]
