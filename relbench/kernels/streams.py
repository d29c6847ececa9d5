"""Random streams: 32 SFC64 generators advanced as one vector, and normals by Box-Muller.

Each lane equals `numpy.random.SFC64` bit for bit. A stream depends only on its key and its
trial number, so any trial can be replayed alone, on any worker.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from relbench.kernels import coefficients
from relbench.kernels.jit import kernel
from relbench.kernels.maths import split_log, vector_sincos
from relbench.kernels.simd import DOUBLE, I64, Lanes, load

LANES = 32
CHUNK = 2 * LANES  # numbers made in one step; a shorter request discards the rest
_WARM_UP = 12  # steps, as in SFC64's own seeding
_SIGNED = (1 << 63) - 1

Key = tuple[int, int]


def cell_key(*parts: object) -> Key:
    """A 126-bit key from the seed and whatever names the work: case, method and budget."""
    text = "\0".join(str(part) for part in parts).encode("utf-8", "surrogatepass")
    value = int.from_bytes(hashlib.blake2b(text, digest_size=16).digest(), "little")
    return value & _SIGNED, (value >> 64) & _SIGNED


class Stream:
    """One trial's randomness: `state` for kernels and `rng` for NumPy, each made on first use."""

    __slots__ = ("_rng", "_state", "key", "trial")

    def __init__(self, key: Key, trial: int = 0) -> None:
        self.key, self.trial = key, trial
        self._state: np.ndarray | None = None
        self._rng: np.random.Generator | None = None

    @property
    def state(self) -> np.ndarray:
        if self._state is None:
            self._state = np.empty(4 * LANES, np.uint64)
            _seed(self._state, self.key[0], self.key[1], self.trial)
        return self._state

    @property
    def rng(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = np.random.default_rng([*self.key, self.trial])
        return self._rng

    def child(self, index: object) -> "Stream":
        """An independent stream; the same one for the same index."""
        return Stream(cell_key(*self.key, self.trial, index))


def _advance(state: list[Lanes]) -> Lanes:
    a, b, c, counter = state
    word = a + b + counter
    state[:] = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1
    return word


def _words(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    return first.real(), second.real()


def _uniforms(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """The midpoints of 2^52 equal cells: never 0 or 1."""
    a, b = (((w >> 12) | 0x3FF0000000000000).real() - (1 - 2.0**-53) for w in (first, second))
    return a, b


def _normals(radial: Lanes, angular: Lanes) -> tuple[Lanes, Lanes]:
    """Box-Muller on a quarter circle; two spare bits choose the quarter.

    The radius uses all 64 bits of its word, and so reaches 9.4.
    """
    exponent, s = split_log((radial | 1).convert("uitofp", DOUBLE), shift=64)
    series = (s * s).polynomial([-4 * a for a in (1, *coefficients.ATANH)])
    radius = s.fma(series, exponent * (-2 * math.log(2))).sqrt()
    radius = (radius.bits() ^ (angular << 63)).real()
    sine, cosine = vector_sincos(angular.convert("sitofp", DOUBLE) * (math.pi / 4 / 2.0**63))
    swap = (angular & 2).compare("!=", 0)
    return radius * cosine.unless(swap, sine), radius * sine.unless(swap, cosine)


def _generator(transform: Callable[[Lanes, Lanes], tuple[Lanes, Lanes]]) -> Any:
    """An intrinsic (state, out) that fills `out`, with the state held in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        home, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        slots = [
            cgutils.alloca_once_value(builder, load(builder, home.data, I64(k), LANES).value)
            for k in range(0, 4 * LANES, LANES)
        ]
        spare = cgutils.alloca_once(builder, DOUBLE, size=CHUNK)
        whole = builder.and_(out.nitems, I64(-CHUNK))
        with cgutils.for_range_slice(builder, I64(0), out.nitems, I64(CHUNK)) as (start, _):
            state = [Lanes(builder, builder.load(slot)) for slot in slots]
            halves = transform(_advance(state), _advance(state))
            for slot, lanes in zip(slots, state, strict=True):
                builder.store(lanes.value, slot)
            fits = builder.icmp_signed("<", start, whole)
            target = builder.select(fits, builder.gep(out.data, [start]), spare)
            halves[0].store(target, I64(0))
            halves[1].store(target, I64(LANES))
        cgutils.memcpy(
            builder, builder.gep(out.data, [whole]), spare, builder.sub(out.nitems, whole)
        )
        for k, slot in enumerate(slots):
            Lanes(builder, builder.load(slot)).store(home.data, I64(k * LANES))
        return context.get_dummy_value()

    def typed(_: Any, state: Any, out: Any) -> Any:
        if state.dtype == types.uint64 and out.dtype == types.float64 and out.layout == "C":
            return types.void(state, out), generate
        return None

    typed.__name__ = typed.__qualname__ = transform.__name__
    return intrinsic(typed)


_emit_words, _emit_uniforms, _emit_normals = map(_generator, (_words, _uniforms, _normals))


@kernel
def fill_words(state: np.ndarray, out: np.ndarray) -> None:
    """The generators' raw bits, in a float array: element i comes from lane i % LANES."""
    _emit_words(state, out)


@kernel
def fill_uniform(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a contiguous array with uniform numbers in (0, 1)."""
    _emit_uniforms(state, out)


@kernel
def fill_normal(state: np.ndarray, out: np.ndarray) -> None:
    """Fill a contiguous array with standard normal numbers."""
    _emit_normals(state, out)


@kernel
def _mix(x: Any) -> Any:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014): a bijection that spreads every bit."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@kernel
def _seed(state: np.ndarray, low: int, high: int, trial: int) -> None:
    for i in range(3 * LANES):
        position = uint64(trial * 3 * LANES + i) * uint64(0x9E3779B97F4A7C15)
        state[i] = _mix(_mix(position + uint64(low)) ^ uint64(high))
    for i in range(3 * LANES, 4 * LANES):
        state[i] = 1
    _emit_words(state, np.empty(_WARM_UP * LANES))
