"""Hard problems that are not in the catalogue, each with a P_F from theory or 1-D quadrature."""

import math

import numpy as np
from scipy import integrate, signal, stats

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
    limit = stats.chi2.isf(pf, dim)
    return standard(dim, lambda u: limit - (u**2).sum(axis=1)), pf


def core(dim, pf):
    limit = stats.chi2.ppf(pf, dim)
    return standard(dim, lambda u: (u**2).sum(axis=1) - limit), pf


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


def rotated(dim, seed):
    """Orthonormal columns: `u @ rotated(...)` are again independent standard normals."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]


def planes(dim, count, seed):
    """A series system of perpendicular planes, in units that differ by up to a million."""
    rng = np.random.default_rng(seed)
    axes, betas = rotated(dim, seed)[:, :count], rng.uniform(4.2, 5, count)
    units = 10 ** rng.uniform(-3, 3, count)
    return standard(dim, lambda u: (units * (betas - u @ axes)).min(axis=1)), either(*Q(betas))


def mixed_units(dim):
    """As a stress in pascals, a deflection in metres and a load with a heavy tail might be."""
    states = ["1e7 * (4.2 - u1)", "1e-3 * (4.8 - u2)", "exp(0.5 * 4.3) - exp(0.5 * u3)"]
    return standard(dim, states), either(Q(4.2), Q(4.8), Q(4.3))


def cut_sets():
    sets = [(0, 1), (2, 3, 4), (5, 6, 7, 8)]
    betas = [2.8, 2.0, 1.5]

    def g(u):
        return np.min([b - u[:, s].min(axis=1) for s, b in zip(sets, betas, strict=True)], axis=0)

    return standard(9, g), either(*[Q(b) ** len(s) for s, b in zip(sets, betas, strict=True)])


def random_walk(steps, barrier):
    """The peak of a walk with Laplace steps, whose density is convolved step by step."""
    variables = {f"x{i}": stats.laplace() for i in range(steps)}
    grid = np.arange(-80, barrier, 0.002) + 0.001
    kernel = np.diff(stats.laplace.cdf(np.arange(-40000, 40002) * 0.002 - 0.001))
    mass, pf = stats.laplace.pdf(grid) * 0.002, stats.laplace.sf(barrier)
    for _ in range(steps - 1):
        pf += mass @ stats.laplace.sf(barrier - grid)
        mass = signal.fftconvolve(mass, kernel)[40000 : 40000 + grid.size]
    return Problem(variables, lambda x: barrier - x.cumsum(axis=1).max(axis=1)), pf


def one_big_jump():
    variables = {f"x{i}": stats.cauchy() for i in range(6)}
    return Problem(variables, "2e5 - " + " - ".join(variables)), stats.cauchy.sf(2e5 / 6)


def student(dim):
    def g(u):
        return 7 - u[:, 0] / np.sqrt((u[:, 1:] ** 2).mean(axis=1))

    return standard(dim, g), stats.t.sf(7, dim - 1)


def cone(dim):
    cosine = 0.97
    pf = stats.beta.sf(cosine**2, 0.5, (dim - 1) / 2) / 2
    return standard(dim, lambda u: cosine - dense(u) / np.sqrt((u**2).sum(axis=1) + 1e-300)), pf


def resonance():
    """A narrow band near the centre, which g gives little hint of, and an ordinary tail."""
    g = "min(4 - u1, 1e4 * abs(u2 - 1) - 1)"
    return standard(2, g), either(Q(4), Q(1 - 1e-4) - Q(1 + 1e-4))


def spread(dim):
    pf = stats.studentized_range.sf(8, dim, np.inf)
    return standard(dim, lambda u: 8 - np.ptp(u, axis=1)), pf


def corner():
    variables = {f"x{i}": stats.uniform() for i in range(6)}
    return Problem(variables, " + ".join(variables) + " - 0.3"), 0.3**6 / 720


def product_of_two():
    pf = averaged(lambda t: 2 * Q(12 / abs(t)) if t else 0.0)
    return standard(8, "12 - abs(u3 * u7)"), pf


def checkerboard():
    g = "max(4.5 - sqrt(u1**2 + u2**2), sin(3 * u1) * sin(3 * u2))"
    return standard(2, g), stats.chi.sf(4.5, 2) / 2


def hidden_pair(dim):
    g = "where(min(u2, u3) > 2.6, -1, 4.2 - u1)"
    return standard(dim, g), either(Q(4.2), Q(2.6) ** 2)


def shell_or_plane(dim):
    limit = stats.chi2.isf(2e-5, dim - 1)

    def g(u):
        return np.minimum(4.1 - u[:, 0], limit - (u[:, 1:] ** 2).sum(axis=1))

    return standard(dim, g), either(Q(4.1), 2e-5)


def lognormal_chain():
    variables = {f"x{i}": stats.lognorm(0.5) for i in range(8)}
    copula = math.log1p(0.3 * math.expm1(0.25)) / 0.25
    pairs = [(f"x{i}", f"x{j}", 0.3) for i in range(8) for j in range(i)]
    pf = Q(12 / (0.5 * math.sqrt(8 + 56 * copula)))
    return Problem(variables, "exp(12) - " + " * ".join(variables), correlations=pairs), pf


INVENTED = {
    "planes-5-of-5": lambda: planes(5, 5, 1),
    "planes-4-of-20": lambda: planes(20, 4, 2),
    "planes-12-of-20": lambda: planes(20, 12, 3),
    "planes-3-of-100": lambda: planes(100, 3, 4),
    "mixed-units-3": lambda: mixed_units(3),
    "mixed-units-40": lambda: mixed_units(40),
    "cut-sets": cut_sets,
    "random-walk": lambda: random_walk(20, 30),
    "one-big-jump": one_big_jump,
    "student-15": lambda: student(15),
    "cone-8": lambda: cone(8),
    "resonance": resonance,
    "spread-6": lambda: spread(6),
    "corner": corner,
    "product-of-two": product_of_two,
    "checkerboard": checkerboard,
    "hidden-pair-3": lambda: hidden_pair(3),
    "hidden-pair-30": lambda: hidden_pair(30),
    "shell-or-plane-20": lambda: shell_or_plane(20),
    "lognormal-chain": lognormal_chain,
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
