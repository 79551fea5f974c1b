"""Sets of seeds, kept as ranges because a sweep may have a hundred million."""

import itertools
from collections.abc import Iterable

import numpy as np

Spans = tuple[range, ...]  # in order, with a gap between each and the next


def union(ranges: Iterable[range]) -> Spans:
    """Return the seeds that are in any of the ranges."""
    spans: list[range] = []
    for span in sorted(filter(None, ranges), key=lambda span: span.start):
        if spans and span.start <= spans[-1].stop:
            spans[-1] = range(spans[-1].start, max(spans[-1].stop, span.stop))
        else:
            spans.append(span)
    return tuple(spans)


def of_seeds(seeds: np.ndarray) -> Spans:
    """Return the spans of one or more seeds, which are in order."""
    pieces = np.split(seeds, np.flatnonzero(np.diff(seeds) > 1) + 1)
    return tuple(range(piece[0], piece[-1] + 1) for piece in pieces)


def gaps(spans: Spans) -> Spans:
    """Return the seeds that lie between the spans."""
    return tuple(range(left.stop, right.start) for left, right in itertools.pairwise(spans))


def without(wanted: Spans, done: Spans) -> Spans:
    """Return the seeds of `wanted` that `done` lacks."""
    if not (wanted and done):
        return wanted
    undone = range(done[0].start), *gaps(done), range(done[-1].stop, wanted[-1].stop)
    pairs = itertools.product(wanted, undone)
    return union(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def count(spans: Spans) -> int:
    """Count the seeds in the spans."""
    return sum(map(len, spans))
