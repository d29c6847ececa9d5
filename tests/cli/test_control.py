import json

import pandas as pd
import pytest

# Unstable where a <= 0.6, which a uniform box reaches at 40 %.
LAG = """
name = '=lag <b>$x$'
[variables]
a = { distribution = "uniform", lower = 0.5, upper = 1.5 }
[transfer_function]
numerator = [0.4]
denominator = [1, "a - 0.6"]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.toml").write_text(LAG)


def test_margin_as_json(cli):
    shown = json.loads(cli("control", "margin", "missile", "--scales", "none", "--json").out)
    assert shown["margin"] == pytest.approx(0.60445192, abs=1e-7)
    assert list(shown["scalings"]) == ["uniform", "most-probable", "closest", "gradient"]
    assert shown["instability"] == [] and shown["declared"] is None


def test_margins_side_by_side(cli, tmp_path):
    options = ["--scaling", "uniform", "--scales", "30%,0.5", "--out", "out"]
    done = cli("control", "margin", "lag.toml", "two-mass-d", *options)
    assert "40.0000 %" in done.out and "48.2624 %" in done.out and "as declared: 1.0" in done.out
    table = pd.read_csv("out/instability.csv")
    assert table["pf"].tolist() == pytest.approx([0, 0.1, 0, 1.0568e-8], rel=0.1, abs=0)
    assert pd.read_csv("out/margin.csv")["system"][0] == "'=lag <b>$x$"
    assert "=lag &lt;b&gt;$x$" in (tmp_path / "out/instability.svg").read_text("utf-8")


def test_bode_with_levels_and_corners(cli, tmp_path):
    options = ["--frequencies", "1:100:3", "--level", "0.01", "--level", "1e-5", "--corners"]
    done = cli("control", "bode", "missile", *options)
    assert done.code == 0 and "corner_max" in done.out and "warning" not in done.err
    table = pd.read_csv("reports/analyses/missile/bode.csv")
    assert table["frequency"].tolist() == pytest.approx([1, 10, 100] * 2)
    assert table["nominal"].iloc[-1] == pytest.approx(-266.1188, abs=1e-4)
    assert (table["lower"] < table["lower_0.01"]).all()
    assert "corners" in (tmp_path / "reports/analyses/missile/bode.svg").read_text("utf-8")


def test_step_warns_of_unstable_systems(cli):
    done = cli("control", "step", "lag.toml", "--times", "0,1", "--json")
    assert [row["nominal"] for row in json.loads(done.out)["step"]] == pytest.approx([0, 0.32968])
    assert "warning: about 10 % of the systems are unstable" in done.err


def test_metrics(cli, tmp_path):
    done = cli("control", "metrics", "lag.toml", "--scales", "0.1:0.5:2", "--out", "out")
    assert "rise time" in done.out and "unstable at scale 0.5" in done.err
    assert pd.read_csv("out/metrics.csv")["unstable"].max() == pytest.approx(0.1, abs=0.01)
    assert "settling time" in (tmp_path / "out/metrics.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bode missle", "did you mean 'missile'"),
        ("bode absent.toml", "absent.toml"),
        ("bode missile --frequencies 0:10:5", "above 0"),
        ("bode missile --frequencies 1:10", "FIRST:LAST:COUNT"),
        ("step missile --times 0:1:1e9", "limit"),
        ("step missile --level 0.95", "give 0.025"),
        ("metrics missile --shape normal", "unknown shape"),
        ("margin lag.toml lag.toml", "two systems are called"),
        ("margin lag.toml --method montecarlo2", "monte-carlo"),
    ],
)
def test_bad_input(cli, arguments, cause):
    done = cli("control", *arguments.split())
    assert done.code == 2 and cause in done.err and not done.out
