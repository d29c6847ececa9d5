"""Standard normal numbers by the ziggurat of Marsaglia and Tsang (2000), with 1024 layers.

A word gives a layer (bits 0-9), a sign (bit 11) and a position in the layer (bits 12-63). A
vector pass accepts all but about one in 220 with one table load, a product and a comparison;
the rest are finished one at a time. The method is exact, and its tail is not cut off.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros

from relbench.kernels.generator import (
    LANES,
    ONE,
    SCRATCH,
    STATE_SIZE,
    next_uniform,
    next_word,
    vector_filler,
)
from relbench.kernels.jit import kernel
from relbench.kernels.pointers import integers_at
from relbench.kernels.simd import I32, I64, Lanes

LAYERS = 1024
TAIL, AREA = 4.038849846109504, 0.001226324646353088  # where the tail starts, and each layer's area
_MANTISSA, _EIGHT = (1 << 52) - 1, 0x4020000000000000
_SEGMENT = 64 * (STATE_SIZE - SCRATCH)  # the scratch holds one bit for each number


def _edges() -> np.ndarray:
    """Layer i spans 0 to edges[i], and is wholly under exp(-x^2 / 2) up to edges[i + 1]."""
    edges = [AREA / math.exp(-(TAIL**2) / 2), TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(math.exp(-(edges[-1] ** 2) / 2) + AREA / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _edges()
_HEIGHTS = np.exp(-(EDGES**2) / 2)
# In one word: the share of the layer that is surely accepted, above the mantissa of 8 + its width.
_PACKED = (4096 * EDGES[1:] / EDGES[:-1]).astype(np.uint64) << np.uint64(52)
_PACKED |= (8 + EDGES[:-1]).view(np.uint64) & np.uint64(_MANTISSA)


def _candidates(words: Lanes, step: Any, table: Any, scratch: Any) -> Lanes:
    """The accepted numbers. A word in doubt is left as it is, and marked by a bit in scratch."""
    builder = words.builder
    layers = cgutils.alloca_once(builder, I64, size=LANES)
    (words & (LAYERS - 1)).store(layers, I64(0))
    entries, base = (
        ir.Constant(words.value.type, ir.Undefined),
        builder.inttoptr(table, I64.as_pointer()),
    )
    for lane in range(LANES):
        # Plain loads beat the gather instruction; 'atomic' stops LLVM making them shuffles.
        layer = builder.load_atomic(builder.gep(layers, [I64(lane)]), "monotonic", 8)
        entries = builder.insert_element(
            entries, builder.load(builder.gep(base, [layer])), I32(lane)
        )
    packed = Lanes(builder, entries)
    width = ((packed & _MANTISSA) | _EIGHT).real() - 8
    size = (((words >> 12) | ONE).real() - 1) * width
    numbers = (size.bits() ^ ((words << 52) & -(1 << 63))).real()
    doubt = Lanes(builder, builder.icmp_unsigned(">=", (words | _MANTISSA).value, entries))
    marks = ir.IntType(LANES)
    target = builder.gep(builder.bitcast(scratch, marks.as_pointer()), [step])
    builder.store(builder.bitcast(doubt.value, marks), target)
    return numbers.unless(doubt, words.real())


_write_candidates = vector_filler(_candidates)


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
        height = _HEIGHTS[layer] + next_uniform(state) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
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
        _write_candidates(state, out.ctypes.data + 8 * start, count // LANES, _PACKED.ctypes.data)
        pending = uint64(0)
        for group in range(groups):
            pending |= uint64(state[SCRATCH + group] != 0) << uint64(group)
        while pending:
            group = np.int64(trailing_zeros(pending))
            marks = state[SCRATCH + group]
            i = start + 64 * group + np.int64(trailing_zeros(marks))
            out[i] = _finish(state, uint64(words[i]))
            state[SCRATCH + group] = marks = marks & (marks - uint64(1))
            pending &= pending - uint64(marks == 0)
    for i in range(whole, out.size):
        out[i] = _finish(state, next_word(state))
