"""Magnitude and continuous phase of many transfer functions at one frequency."""

import math

import numpy as np

from relbench.kernels.jit import kernel

# Roots are moved left by this share of their geometric mean before they are counted, so that
# those on the imaginary axis turn the phase as slightly damped ones do.
AXIS_SHIFT = 1e-7

# Keeps the magnitude finite at a frequency that is exactly a pole or a zero.
LARGEST_DB = 3000.0


@kernel
def _at_frequency(polynomials: np.ndarray, column: int, w: float) -> tuple[float, float]:
    real, imaginary = 0.0, 0.0
    for k in range(polynomials.shape[0]):
        real, imaginary = polynomials[k, column] - imaginary * w, real * w
    return real, imaginary


@kernel
def magnitude_db(numerator: np.ndarray, denominator: np.ndarray, w: float, out: np.ndarray) -> None:
    """20 log10 |N(jw) / D(jw)| for each column of coefficients, highest power first."""
    for i in range(out.size):
        a, b = _at_frequency(numerator, i, w)
        c, d = _at_frequency(denominator, i, w)
        unit = 1.0 / (abs(c) + abs(d) + 1e-300)
        gain = ((a * unit) ** 2 + (b * unit) ** 2) / ((c * unit) ** 2 + (d * unit) ** 2)
        out[i] = min(max(10 * math.log10(gain), -LARGEST_DB), LARGEST_DB) if a or b else -LARGEST_DB


@kernel
def _winding(polynomials: np.ndarray, column: int, w: float, a: np.ndarray) -> tuple[float, float]:
    """How far arg p(jw) has turned since w = 0, to within pi/4; and p's lowest coefficient.

    The rows of the Routh table, read as polynomials in w, are a Sturm sequence. With V changes of
    sign along it at w, the angle is n pi/2 - V pi - atan(second row / first row).
    """
    first, last = 0, polynomials.shape[0] - 1
    while first < last and polynomials[first, column] == 0:
        first += 1
    quarters = 0.0
    while last > first and polynomials[last, column] == 0:
        last -= 1
        quarters += 1
    order = last - first
    for k in range(order + 1):
        a[k] = polynomials[first + k, column]
    lowest = a[order]
    if order == 0:
        return quarters * math.pi / 2, lowest

    # The nearest power of two to the geometric mean will do, and costs no logarithm.
    shift = math.ldexp(AXIS_SHIFT, math.frexp(lowest / a[0])[1] // order)
    for end in range(order, 0, -1):
        for k in range(1, end + 1):
            a[k] += shift * a[k - 1]

    quarters += order
    previous = 0.0
    for k in range(order + 1):
        value = 0.0
        for j in range(k, order + 1, 2):
            value = a[j] - value * w * w
        if (order - k) % 4 >= 2:
            value = -value
        if k > 0 and (value < 0) != (previous < 0):
            quarters -= 2
        if k == 1:
            quarters -= 0.5 if (value < 0) == (previous < 0) else -0.5
        previous = value
        if k + 2 < order:
            quotient = a[k] / (a[k + 1] if a[k + 1] != 0 else 1e-30 * a[k])
            for j in range(k + 2, order, 2):
                a[j] -= quotient * a[j + 1]
    return quarters * math.pi / 2, a[order]


@kernel
def phase_degrees(
    numerator: np.ndarray, denominator: np.ndarray, w: float, out: np.ndarray
) -> None:
    """The phase of N(jw) / D(jw) that is continuous in w, for each column of coefficients.

    It starts from the asymptote K s^m at low frequency: 90 m degrees, less 180 if K is negative.
    No other frequency is evaluated, so no grid can be too coarse.
    """
    work = np.empty(max(numerator.shape[0], denominator.shape[0]))
    for i in range(out.size):
        a, b = _at_frequency(numerator, i, w)
        c, d = _at_frequency(denominator, i, w)
        unit = 1.0 / (abs(c) + abs(d) + 1e-300)
        c, d = c * unit, d * unit
        wrapped = math.atan2(b * c - a * d, a * c + b * d)
        lead, gain = _winding(numerator, i, w, work)
        lag, divisor = _winding(denominator, i, w, work)
        rough = lead - lag - (math.pi if (gain < 0) != (divisor < 0) else 0.0)
        out[i] = math.degrees(wrapped) + 360 * np.rint((rough - wrapped) / (2 * math.pi))
