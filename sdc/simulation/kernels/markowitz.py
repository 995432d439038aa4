"""The order of a sparse elimination's pivots on the diagonal, by Markowitz's rule.

Next comes the pivot whose row and column make the fewest products, and of equals the first. So the fill, and with it
the cost, hardly depends on the order in which the states were declared.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator


def pivots(entries: Iterable[tuple[int, int]], count: int) -> Iterator[tuple[int, list[int], list[int]]]:
    """Each of the first `count` unknowns in turn, with the rows below it and the columns beside it, fill included."""
    in_row, in_column = defaultdict[int, set[int]](set), defaultdict[int, set[int]](set)
    for i, j in entries:
        if i != j:
            in_row[i].add(j)
            in_column[j].add(i)
    left = list(range(count))
    while left:
        k = min(left, key=lambda i: len(in_row[i]) * len(in_column[i]))
        left.remove(k)
        below, beside = in_column[k], in_row[k]
        yield k, sorted(below), sorted(beside)
        for i in below:
            in_row[i] = (in_row[i] | beside) - {i, k}
        for j in beside:
            in_column[j] = (in_column[j] | below) - {j, k}
