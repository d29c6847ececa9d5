import json
from pathlib import Path

import pytest

from relbench import load_results

SMALL = ["--case", "affine-2d", "--method", "monte-carlo", "-n", "1e4", "--trials", "20"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_with_no_study_it_runs_quickstart_and_writes_its_report(cli):
    done = cli("run", "--trials", "3")
    folder = Path("reports/quickstart")
    assert done.code == 0 and done.out.endswith(f"Report: {folder / 'report.html'}\n")
    assert "100%" in done.err and "100%" not in done.out
    written = {"results.sqlite", "summary.csv", "report.html", "report.md", "figures"}
    assert written <= {path.name for path in folder.iterdir()}
    cases = {"affine-2d", "affine-1e-9", "two-design-points", "cantilever-beam"}
    assert cases <= set(load_results(folder).trials["case"])


def test_a_quantity_alone_chooses_cases_and_methods_that_suit_it(cli):
    done = cli("run", "--quantity", "superquantile:0.9", "--trials", "5", "--json")
    printed = json.loads(done.out)
    assert Path(printed["report"]).is_file()
    assert [cell["trials"] for cell in printed["summary"]] == [5] * 4
    assert all(cell["reference"] < 0 for cell in printed["summary"])


def test_a_studys_name_cannot_lead_out_of_reports(cli):
    Path("s.toml").write_text('name = "../../up: CON"\ncases = "affine-2d"\nmethods = "form"')
    assert cli("run", "s.toml", "--shard", "1/2").code == 0
    (found,) = Path().rglob("results.sqlite")
    assert found.parts[0] == "reports" and len(found.parts) == 4


def test_shards_get_folders_of_their_own_and_merge_into_a_report(cli):
    for k in (1, 2):
        assert f"Shard {k}/2: 10 trials" in cli("run", *SMALL, "--shard", f"{k}/2").out
    shards = sorted(Path("reports/custom").iterdir())
    refused = cli("merge", shards[0], "--out", "all")
    assert refused.code == 2 and "10 of 20 trials are in none" in refused.err
    merged = json.loads(cli("merge", *shards, "--out", "all", "--json").out)
    assert merged["summary"][0]["trials"] == 20 and Path("all/report.html").is_file()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["quickstrat"], "did you mean 'quickstart'"),
        (["absent.toml"], "absent.toml"),
        (["--method", "absent.py:f"], "there is no file"),
        (["--trials", "many"], "trials must be a whole number"),
        (["--trials", "1e9"], "too many trials"),
        (["--out", "taken"], "cannot make the folder taken"),
    ],
)
def test_bad_input_is_one_line(cli, arguments, message):
    Path("taken").touch()
    done = cli("run", *arguments)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1) and message in done.err
