"""Lazy greedy over a whole table in memory, compiled: the arithmetic alone, with no proof."""

import heapq
import math

import numba
import numpy as np

_compiled = numba.njit(fastmath=True)


@_compiled
def lazy_greedy(gain, add, data, state, rows, k):
    heap = [(-gain(data, state, row), row) for row in range(rows)]
    heapq.heapify(heap)
    chosen = []
    while len(chosen) < k:
        row = heapq.heappop(heap)[1]
        entry = (-gain(data, state, row), row)
        while entry > heap[0]:
            row = heapq.heapreplace(heap, entry)[1]
            entry = (-gain(data, state, row), row)
        add(data, state, row)
        chosen.append(row)
    return np.array(chosen)


@_compiled
def _root_gain(features, totals, row):
    gain = 0.0
    for j in range(features.shape[1]):
        gain += math.sqrt(totals[0, j] + features[row, j]) - totals[1, j]
    return gain


@_compiled
def _root_add(features, totals, row):
    totals[0] += features[row]
    totals[1] = np.sqrt(totals[0])


def feature_based(features, k):
    totals = np.zeros((2, features.shape[1]))
    return lazy_greedy(_root_gain, _root_add, features, totals, len(features), k)


@_compiled
def _cover_gain(sets, uncovered, row):
    offsets, items = sets
    gain = 0.0
    for at in range(offsets[row], offsets[row + 1]):
        gain += uncovered[items[at]]
    return gain


@_compiled
def _cover_add(sets, uncovered, row):
    offsets, items = sets
    uncovered[items[offsets[row] : offsets[row + 1]]] = False


def coverage(sets, k):
    lists, uncovered = (sets.indptr, sets.indices), np.ones(sets.shape[1], bool)
    return lazy_greedy(_cover_gain, _cover_add, lists, uncovered, sets.shape[0], k)


@_compiled
def _leverage(vectors, inverse, row):
    total = 0.0
    for i in range(len(inverse)):
        line = 0.0
        for j in range(len(inverse)):
            line += inverse[i, j] * vectors[row, j]
        total += line * vectors[row, i]
    return total


@_compiled
def _update_inverse(vectors, inverse, row):
    solved = (inverse * vectors[row]).sum(axis=1)
    inverse -= np.outer(solved, solved) / (1 + _leverage(vectors, inverse, row))


def log_det(vectors, k):
    inverse = np.eye(vectors.shape[1])
    return lazy_greedy(_leverage, _update_inverse, vectors, inverse, len(vectors), k)


def linear(weights, k):
    return np.argsort(-weights)[:k]
