import json

from relbench.model.catalogue import case_names


def test_the_list_holds_every_case(cli):
    assert [line.split()[0] for line in cli("cases").out.splitlines()[2:]] == case_names()


def test_tags_narrow_the_list(cli):
    rows = json.loads(cli("cases", "--tag", "Core", "--tag", "affine", "--json").out)
    assert {row["name"] for row in rows} == {"affine-2d", "affine-4d", "affine-1e-9"}
    misspelt = cli("cases", "--tag", "hrad")
    assert misspelt.code == 2 and "did you mean 'hard'" in misspelt.err


def test_one_case_shows_both_values_where_they_disagree(cli):
    shown = cli("cases", "rp54").out
    for expected in ("x1 to x20", "exponential", "0.00099060307252", "0.000998", "disagrees"):
        assert expected in shown
    details = json.loads(cli("cases", "rp54", "--json").out)
    assert details["reference"]["published"]["pf"] == 0.000998
    assert details["variables"]["x20"]["std"] == 1


def test_a_users_file_is_checked_and_its_text_stays_text(cli, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        'description = "[red]\\u001b[2J"\nlimit_states = "X"\n'
        'variables.X = { distribution = "scipy.cauchy" }'
    )
    shown = cli("cases", path).out
    assert "[red]" in shown and "\x1b" not in shown and "No reference" in shown
    assert json.loads(cli("cases", path, "--json").out)["variables"]["X"]["mean"] is None
