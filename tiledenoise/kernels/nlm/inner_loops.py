"""The inner loops of non-local means, on a column of pixels one vector wide.

A column and its partner, dx to the right, are copied into packed records, one per row. Every offset with
that dx is then a shift by whole records, so all loads are aligned and stay in the first-level cache.
The loops are kept short on purpose: fused into one, their long chain of results stalls the CPU's scheduler.
"""

from typing import Any, NamedTuple

import numpy as np

from tiledenoise.kernels.nlm.patch_sums import Taps, empty_sums, sum_behind, sum_down, sum_squares_down
from tiledenoise.kernels.nlm.weighted_sums import add_pair, hold, release
from tiledenoise.kernels.vector.jit import inline, section
from tiledenoise.kernels.vector.simd import (
    LANES,
    ROUNDER,
    Vector,
    fma,
    load,
    maximum,
    minimum,
    store,
    times_power_of_two,
)

Count = Any
"""A number, given as the `len` of a tuple so that it is known at compile time, or of an array if not."""


class Form(NamedTuple):
    """What a kernel is specialised on."""

    samples: Count
    guides: Count
    patch_z: Taps
    patch_y: Taps
    patch_x: Taps
    vote_y: Taps
    vote_x: Taps
    compact: Count
    allowance: Count
    largest: Count
    """1 to track each pixel's largest weight."""
    bundle: Count
    """`samples` again to use `accumulate_three`, or 0 if four records would not fit the registers."""


@inline
def record_length(form: Form) -> int:
    """A record holds each sample's value, then each sample's sum, the sum of weights, and the largest."""
    return (2 * len(form.samples) + 1 + len(form.largest)) * LANES


@inline
def distances(
    form: Form, looks: np.ndarray, a: int, b: int, plane: int, rows: int, history: np.ndarray, out: np.ndarray
) -> None:
    """Patch distances between the rows from `a` and from `b` on, each at its patch's last row."""
    guides, patch_z, patch_y = len(form.guides), form.patch_z, form.patch_y
    sums = empty_sums(patch_y)
    for row in range(rows):
        i, j = (a + row) * guides * LANES, (b + row) * guides * LANES
        if guides == 1 and len(patch_z) == 1:
            sums = sum_squares_down(sums, load(looks, i) - load(looks, j), patch_y)
        else:
            squares = _squares(looks, i, j, guides)
            for z in range(1, len(patch_z) // 2 + 1):
                step = z * plane * guides * LANES
                both = _squares(looks, i - step, j - step, guides) + _squares(
                    looks, i + step, j + step, guides
                )
                squares = fma(both, patch_z[len(patch_z) // 2 + z], squares)
            sums = sum_down(sums, squares, patch_y)
        store(out, row * LANES, sum_behind(history, row, sums[-1], form.patch_x))


@inline
def _squares(looks: np.ndarray, i: int, j: int, guides: int) -> Vector:
    difference = load(looks, i) - load(looks, j)
    total = difference * difference
    for k in range(LANES, guides * LANES, LANES):
        difference = load(looks, i + k) - load(looks, j + k)
        total = fma(difference, difference, total)
    return total


@inline
def _weight(form: Form, distance: Vector, curve: tuple[float, ...]) -> Vector:
    slope, intercept, limit, prior = curve
    if len(form.compact):
        root = maximum(minimum(fma(distance, slope, intercept), limit), 0)
        return root * root
    if len(form.allowance):
        distance = maximum(distance - intercept, 0)
    # prior * 2^(slope * distance), to 1e-4: a cubic for the fraction, and a shift for the whole part.
    distance = minimum(distance, limit)
    whole = fma(distance, slope, ROUNDER)
    fraction = fma(distance, slope, ROUNDER - whole)
    cubic = fma(
        fma(fma(fraction, 0.05500893 * prior, 0.24221097 * prior), fraction, 0.69328293 * prior),
        fraction,
        prior,
    )
    return times_power_of_two(cubic, whole)


@inline
def vote(
    form: Form, values: np.ndarray, first: int, rows: int, curve: tuple[float, ...], history: np.ndarray
) -> None:
    """Turn distances, from row `first` on, into weights summed over the patches that vote. In place."""
    sums = empty_sums(form.vote_y)
    for row in range(rows):
        sums = sum_down(sums, _weight(form, load(values, (first + row) * LANES), curve), form.vote_y)
        store(values, (first + row) * LANES, sum_behind(history, row, sums[-1], form.vote_x))


@section
def has_votes(form: Form) -> bool:
    return len(form.vote_x) > 1 or len(form.vote_y) > 1


@inline
def _final_weight(form: Form, value: Vector, curve: tuple[float, ...]) -> Vector:
    """`value` is a weight after a vote, and else a distance."""
    return value if has_votes(form) else _weight(form, value, curve)


@inline
def accumulate(
    form: Form,
    values: np.ndarray,
    first: int,
    rows: int,
    curve: tuple[float, ...],
    records: np.ndarray,
    a: int,
    b: int,
) -> None:
    """Add each weight to both of its pixels."""
    length, sums = record_length(form), len(form.samples) * LANES
    for row in range(rows):
        weight = _final_weight(form, load(values, (first + row) * LANES), curve)
        i, j = (a + row) * length, (b + row) * length
        for k in range(0, sums, LANES):
            difference = load(records, j + k) - load(records, i + k)
            store(records, i + sums + k, fma(weight, difference, load(records, i + sums + k)))
            store(records, j + sums + k, fma(-weight, difference, load(records, j + sums + k)))
        i, j = i + 2 * sums, j + 2 * sums
        store(records, i, load(records, i) + weight)
        store(records, j, load(records, j) + weight)
        if len(form.largest):
            store(records, i + LANES, maximum(load(records, i + LANES), weight))
            store(records, j + LANES, maximum(load(records, j + LANES), weight))


@section
def curve_of(form: Form, curves: np.ndarray, k: int) -> tuple[float, ...]:
    shared = k if len(form.compact) else 0  # telling the compiler so saves registers
    return (curves[shared, 0], curves[shared, 1], curves[shared, 2], curves[k, 3])


@inline
def accumulate_three(
    form: Form,
    values: np.ndarray,
    first: int,
    rows: int,
    curves: np.ndarray,
    records: np.ndarray,
    a: int,
    b: int,
) -> None:
    """`accumulate` for three offsets, of which the k-th pairs row `a` with row `b - k`.

    Stores are what limits `accumulate`. Here a record stays in registers while all three add to it,
    in the same order.
    """
    samples, largest = form.bundle, form.largest
    curve0, curve1, curve2 = curve_of(form, curves, 0), curve_of(form, curves, 1), curve_of(form, curves, 2)
    middle, oldest = hold(records, b - 1, samples, largest), hold(records, b - 2, samples, largest)
    for row in range(rows):
        own, newest = hold(records, a + row, samples, largest), hold(records, b + row, samples, largest)
        at = (first + row) * LANES
        own, newest = add_pair(own, newest, _final_weight(form, load(values[0], at), curve0))
        own, middle = add_pair(own, middle, _final_weight(form, load(values[1], at), curve1))
        own, oldest = add_pair(own, oldest, _final_weight(form, load(values[2], at), curve2))
        release(records, a + row, own)
        release(records, b + row - 2, oldest)
        middle, oldest = newest, middle
    release(records, b + rows - 2, oldest)
    release(records, b + rows - 1, middle)
