"""Standard normal numbers by the ziggurat of Marsaglia and Tsang (2000), with 1024 layers.

A word gives a layer (bits 0-9), a sign (bit 11) and a position in the layer (bits 12-63). A
vector pass accepts all but about one in 220 with one table load, a product and a comparison;
the rest are finished one at a time. The method is exact, and its tail is not cut off.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from relbench.kernels.generator import (
    LANES,
    ONE,
    SCRATCH,
    STATE_SIZE,
    next_uniform,
    next_word,
    write_words,
)
from relbench.kernels.jit import kernel
from relbench.kernels.pointers import integers_at
from relbench.kernels.simd import DOUBLE, I32, I64, Lanes, load

LAYERS = 1024
TAIL, AREA = 4.038849846109504, 0.001226324646353088  # where the tail starts, and each layer's area
_MANTISSA, _EIGHT = (1 << 52) - 1, 0x4020000000000000
_MARKS = ir.IntType(LANES)
_SEGMENT = 64 * (STATE_SIZE - SCRATCH)  # the scratch holds one bit for each number


def _edges() -> np.ndarray:
    """Layer i spans 0 to edges[i], and is wholly under exp(-x^2 / 2) up to edges[i + 1]."""
    edges = [AREA / math.exp(-(TAIL**2) / 2), TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(math.exp(-(edges[-1] ** 2) / 2) + AREA / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _edges()
_HEIGHTS = np.exp(-(EDGES**2) / 2)
# How far sideways the curve can be from its chord in a layer: |f''| step^2 / 8 over the slope.
_SLACK = (
    _HEIGHTS[1:] * np.maximum(EDGES[:-1] ** 2, 1) * -(np.diff(EDGES) ** 3) / 8 / np.diff(_HEIGHTS)
)
# In one word: the share of the layer that is surely accepted, above the mantissa of 8 + its width.
_PACKED = (4096 * EDGES[1:] / EDGES[:-1]).astype(np.uint64) << np.uint64(52)
_PACKED |= (8 + EDGES[:-1]).view(np.uint64) & np.uint64(_MANTISSA)


def _accept_step(builder: Any, out: Any, table: Any, marks: Any) -> None:
    """Turn LANES words into numbers, in place. A word in doubt stays, and is marked by a bit."""
    entries = ir.Constant(ir.VectorType(DOUBLE, LANES), ir.Undefined)
    halves = builder.bitcast(out, I32.as_pointer())
    for lane in range(LANES):  # plain loads beat the gather instruction
        layer = builder.and_(builder.load(builder.gep(halves, [I64(2 * lane)])), I32(LAYERS - 1))
        entry = builder.load(builder.gep(table, [builder.zext(layer, I64)]))
        entries = builder.insert_element(entries, entry, I32(lane))
    words, packed = load(builder, out, I64(0), LANES), Lanes(builder, entries).bits()
    width = ((packed & _MANTISSA) | _EIGHT).real() - 8
    size = (((words >> 12) | ONE).real() - 1) * width
    numbers = size.bits() ^ ((words << 52) & -(1 << 63))
    doubt = Lanes(builder, builder.icmp_unsigned(">=", (words | _MANTISSA).value, packed.value))
    builder.store(builder.bitcast(doubt.value, _MARKS), marks)
    numbers.unless(doubt, words).store(out, I64(0))


@intrinsic
def _accept(_: Any, out: Any, table: Any, marks: Any, steps: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, table, marks = (
            builder.inttoptr(address, element.as_pointer())
            for address, element in zip(arguments, (I64, DOUBLE, _MARKS), strict=False)
        )
        with cgutils.for_range(builder, arguments[3]) as loop:
            words = builder.gep(out, [builder.mul(loop.index, I64(LANES))])
            _accept_step(builder, words, table, builder.gep(marks, [loop.index]))
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


@kernel
def _finish(state: np.ndarray, word: Any) -> float:
    """The whole ziggurat for one number, starting from `word`."""
    while True:
        layer = np.int64(word & uint64(LAYERS - 1))
        x = np.int64(word >> uint64(12)) * 2.0**-52 * EDGES[layer]
        if x < EDGES[layer + 1]:
            break
        if layer == 0:
            x = -math.log(next_uniform(state)) / TAIL
            while x * x > -2 * math.log(next_uniform(state)):
                x = -math.log(next_uniform(state)) / TAIL
            x += TAIL
            break
        share = next_uniform(state)
        inside = EDGES[layer] - x - share * (EDGES[layer] - EDGES[layer + 1])  # of the chord
        if abs(inside) <= _SLACK[layer]:
            height = _HEIGHTS[layer] + share * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
            inside = math.exp(-x * x / 2) - height
        if inside > 0:
            break
        word = next_word(state)
    return -x if word & uint64(1 << 11) else x


@kernel
def fill_normal(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a contiguous 1-D array with standard normal numbers."""
    whole, words = out.size // LANES * LANES, integers_at(out.ctypes.data)
    for start in range(0, whole, _SEGMENT):
        count = min(_SEGMENT, whole - start)
        groups = (count + 63) // 64
        state[SCRATCH + groups - 1] = 0
        address, scratch = out.ctypes.data + 8 * start, state.ctypes.data + 8 * SCRATCH
        write_words(state, address, count // LANES)
        _accept(address, _PACKED.ctypes.data, scratch, count // LANES)
        pending = uint64(0)
        for group in range(groups):
            pending |= uint64(state[SCRATCH + group] != 0) << uint64(group)
        while pending:
            group = int(np.int64(trailing_zeros(pending)))
            marks = state[SCRATCH + group]
            i = start + 64 * group + int(np.int64(trailing_zeros(marks)))
            out[i] = _finish(state, uint64(words[i]))
            state[SCRATCH + group] = marks = marks & (marks - uint64(1))
            pending &= pending - uint64(marks == 0)
    for i in range(whole, out.size):
        out[i] = _finish(state, next_word(state))
