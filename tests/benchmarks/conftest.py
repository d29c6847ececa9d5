"""Side-by-side timings. Targets are reported as ratios within one run, and never asserted."""

import time

import pytest

ROWS = []


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "benchmarks":
            item.add_marker(pytest.mark.speed)


@pytest.fixture
def record(request):
    """record(what, measured, target): one line of the closing table."""

    def add(what, measured, target=""):
        ROWS.append((request.node.name.removeprefix("test_"), what, measured, target))

    return add


@pytest.fixture
def side_by_side(benchmark, record):
    """side_by_side(ours, work, {name: (function, work, target ratio)}).

    Contenders take turns, so a slow spell of the machine touches all of them. Each one's best
    processor time is divided by the work that it does in a call.
    """

    def compare(ours, work, rivals, rounds=20):
        contenders = {"relbench": (ours, work, None), **rivals}
        best = dict.fromkeys(contenders, float("inf"))
        for _ in range(rounds + 1):
            for name, (function, units, _) in contenders.items():
                start = time.process_time()
                function()
                best[name] = min(best[name], (time.process_time() - start) / units)
        benchmark.pedantic(ours, rounds=rounds)
        record("relbench", f"{best['relbench'] * 1e9:.2f} ns")
        for name, (_, _, target) in rivals.items():
            ratio = benchmark.extra_info[name] = best[name] / best["relbench"]
            goal = "" if target is None else f"{target}x {'met' if ratio >= target else 'MISSED'}"
            record(name, f"{best[name] * 1e9:.2f} ns, {ratio:.1f}x", goal)

    return compare


def pytest_terminal_summary(terminalreporter):
    if ROWS:
        terminalreporter.section("side by side")
        for row in ROWS:
            terminalreporter.write_line("{:38} {:38} {:26} {}".format(*row))
