"""Hard problems that are not in the catalogue, each with a P_F from theory or 1-D quadrature."""

import math

import numpy as np
from scipy import integrate, stats

from relbench.model.problem import Problem

Q = stats.norm.sf


def standard(dim, g, **options):
    """A problem in `dim` standard normal variables u1, u2, ..."""
    return Problem({f"u{i}": stats.norm() for i in range(1, dim + 1)}, g, **options)


def either(*probabilities):
    return -math.expm1(sum(math.log1p(-p) for p in probabilities))


def averaged(conditional, density=stats.norm.pdf, lower=-12, upper=12):
    breaks = np.linspace(lower, upper, 49)[1:-1]
    return integrate.quad(
        lambda t: density(t) * conditional(t), lower, upper, points=breaks, epsabs=0, limit=400
    )[0]


def ball(dim, distance, radius):
    return stats.ncx2.cdf(radius**2, dim, distance**2)


def dense(u):
    """A standard normal that depends on every variable."""
    return u.sum(axis=1) / math.sqrt(u.shape[1])


def hidden_cliff(dim):
    return standard(dim, "where(u2 > 4, -1, 4.5 - u1)"), either(Q(4), Q(4.5))


def misleading_slope():
    # After Breitung (2019): g falls fastest towards the less likely region.
    first = "where(u1 > 3.5, 4 - u1, 0.85 - 0.1 * u1)"
    second = "where(u2 > 2, 0.5 - 0.1 * u2, 2.3 - u2)"
    return standard(2, f"min({first}, {second})"), either(Q(4), Q(5))


def hidden_island():
    g = "where((u1 + 2.4)**2 + (u2 - 2.4)**2 < 0.25, -1, 3.6 - u1)"
    return standard(2, g), Q(3.6) + ball(2, 2.4 * math.sqrt(2), 0.5)


def island(dim, distance, radius):
    def g(u):
        return ((u - distance / math.sqrt(dim)) ** 2).sum(axis=1) - radius**2

    return standard(dim, g), ball(dim, distance, radius)


def archipelago():
    centres = [(3.5, 0), (-2.6, 2.6), (0, -3.8), (-3.4, -1.9), (2.9, 2.9)]
    g = "min(" + ", ".join(f"(u1 - {a})**2 + (u2 - {b})**2" for a, b in centres) + ") - 0.16"
    return standard(2, g), sum(ball(2, math.hypot(*centre), 0.4) for centre in centres)


def ring():
    g = "abs(sqrt(u1**2 + u2**2) - 4.5) - 0.05"
    return standard(2, g), stats.chi.sf(4.45, 2) - stats.chi.sf(4.55, 2)


def shell(dim, pf):
    return standard(dim, lambda u: stats.chi2.isf(pf, dim) - (u**2).sum(axis=1)), pf


def core(dim, pf):
    return standard(dim, lambda u: (u**2).sum(axis=1) - stats.chi2.ppf(pf, dim)), pf


def slab():
    return standard(3, "abs((u1 + u2 + u3) / sqrt(3) - 3.5) - 0.02"), Q(3.48) - Q(3.52)


def noisy():
    pf = averaged(lambda t: Q(4 + 0.5 * math.sin(t)), lambda t: 1 / (2 * math.pi), 0, 2 * math.pi)
    return standard(2, "4 - u1 + 0.5 * sin(1000 * u2)"), pf


def wavy():
    return standard(2, "4 - u1 + sin(5 * u2)"), averaged(lambda t: Q(4 + math.sin(5 * t)))


def stripes():
    pf = sum(Q(k / 10) - Q((k + 1) / 10) for k in range(36, 100, 2))
    return standard(2, "max(3.6 - u1, -sin(10 * pi * u1))"), pf


def staircase(dim):
    return standard(dim, lambda u: 4 - np.floor(dense(u))), Q(4)


def pass_or_fail(dim):
    return standard(dim, lambda u: np.where(dense(u) > 4.2, -1.0, 1.0)), Q(4.2)


def counts():
    variables = {"a": stats.poisson(3), "b": stats.poisson(2), "c": stats.poisson(1)}
    return Problem(variables, "18.5 - a - b - c"), stats.poisson.sf(18, 6)


def rare_switch():
    variables = {"broken": stats.bernoulli(1e-3), "u": stats.norm()}
    return Problem(variables, "4.5 - 3 * broken - u"), 1e-3 * Q(1.5) + 0.999 * Q(4.5)


def largest(dim, beta):
    return standard(dim, lambda u: beta - abs(u).max(axis=1)), either(*[2 * Q(beta)] * dim)


def parallel(dim, beta):
    states = {f"g{i}": f"{beta} - u{i}" for i in range(1, dim + 1)}
    return standard(dim, states, system="parallel"), Q(beta) ** dim


def three_of_ten():
    return standard(10, lambda u: 2.5 - np.sort(u)[:, -3]), stats.binom.sf(2, 10, Q(2.5))


def two_sided(dim):
    return standard(dim, lambda u: 4.5 - abs(dense(u))), 2 * Q(4.5)


def paraboloid(dim, beta, curvature):
    def g(u):
        along = dense(u)
        return beta - along + curvature * ((u**2).sum(axis=1) - along**2)

    density = stats.chi2(dim - 1).pdf
    return standard(dim, g), averaged(lambda s: Q(beta + curvature * s), density, 0, 8 * dim + 60)


def heavy_sum():
    variables = {f"x{i}": stats.expon() for i in range(50)}
    return Problem(variables, "90 - " + " - ".join(variables)), stats.gamma.sf(90, 50)


def amplitude_times_noise(dim):
    def g(u):
        return 12 - np.exp(0.4 * u[:, 0]) * abs(u[:, 1:]).max(axis=1)

    def conditional(t):
        return 1 - (1 - 2 * Q(12 * math.exp(-0.4 * t))) ** (dim - 1)

    return standard(dim, g), averaged(conditional)


INVENTED = {
    "hidden-cliff-2": lambda: hidden_cliff(2),
    "hidden-cliff-10": lambda: hidden_cliff(10),
    "hidden-cliff-100": lambda: hidden_cliff(100),
    "misleading-slope": misleading_slope,
    "hidden-island": hidden_island,
    "island-6": lambda: island(6, 4.0, 1.0),
    "archipelago": archipelago,
    "ring": ring,
    "shell-10": lambda: shell(10, 1e-6),
    "shell-100": lambda: shell(100, 1e-5),
    "core-20": lambda: core(20, 1e-6),
    "slab": slab,
    "noisy": noisy,
    "wavy": wavy,
    "stripes": stripes,
    "staircase-5": lambda: staircase(5),
    "staircase-100": lambda: staircase(100),
    "pass-or-fail-3": lambda: pass_or_fail(3),
    "pass-or-fail-30": lambda: pass_or_fail(30),
    "counts": counts,
    "rare-switch": rare_switch,
    "largest-10": lambda: largest(10, 4.5),
    "largest-50": lambda: largest(50, 4.5),
    "parallel-8": lambda: parallel(8, 1.0),
    "three-of-ten": three_of_ten,
    "two-sided-200": lambda: two_sided(200),
    "convex-30": lambda: paraboloid(30, 2.0, 0.1),
    "concave-30": lambda: paraboloid(30, 8.0, -0.1),
    "heavy-sum": heavy_sum,
    "amplitude-times-noise": lambda: amplitude_times_noise(200),
    "plateau": lambda: (standard(1, "min(1, 4 - u1)"), Q(4)),
    "very-rare": lambda: (standard(3, "9 - (u1 + u2 + u3) / sqrt(3)"), Q(9)),
}
