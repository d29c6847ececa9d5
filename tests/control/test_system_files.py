import pytest

from relbench import InputError
from relbench.control import load_system

VARIABLES = '[variables]\na = { distribution = "uniform", lower = 1, upper = 3 }\n'


@pytest.fixture
def read(tmp_path):
    def load(table):
        path = tmp_path / "plant.toml"
        path.write_text(f"{VARIABLES}[transfer_function]\n{table}\n", "utf-8")
        return load_system(path)

    return load


def test_format_1_opens(servo):
    numerator, denominator = servo.coefficients()
    assert (servo.name, servo.names, servo.order) == ("servo", ("J", "b", "tau"), 3)
    assert servo.correlations == (("J", "b", 0.3),)
    assert numerator.tolist() == [4.5] and denominator == pytest.approx([0.25, 1.5, 2, 4.5])


@pytest.mark.parametrize(
    ("written", "values"),
    [('[1,0,"a"]', [1, 0, 2]), ('["a",2,1]', [2, 2, 1]), ("[1,2,1]", [1, 2, 1]), ("[1,5]", [1, 5])],
)
def test_lists_without_spaces(read, written, values):
    assert read(f'numerator = ["a"]\ndenominator = {written}').coefficients()[1].tolist() == values


def test_leading_zeros_and_a_lone_coefficient(read):
    system = read('numerator = "2*a"\ndenominator = [0, 1, "a"]')
    assert system.name == "plant"
    assert [side.tolist() for side in system.coefficients()] == [[4], [1, 2]]


@pytest.mark.parametrize("vectorized", ["true", "false"])
def test_a_python_model_beside_the_file(read, tmp_path, vectorized):
    (tmp_path / "lag.py").write_text("def lag(a):\n    return [1], [a, 1]\n")
    system = read(f'python = "lag.py:lag"\nvectorized = {vectorized}')
    assert system.poles([[2], [4]]).ravel().tolist() == [-0.5, -0.25]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("numerator = [1]", "give numerator and denominator"),
        ("numerator = [1]\ndenominater = [1, 1]", "did you mean 'denominator'"),
        ('numerator = [1]\ndenominator = "s^2 + a*s + 1"', "highest power first, without s"),
        ('numerator = [1]\ndenominator = [1, "b", 1]', r"coefficient of s\^1.*unknown name 'b'"),
        ("numerator = []\ndenominator = [1, 1]", "numerator needs a coefficient"),
        ('numerator = [1]\ndenominator = ["a - 2", 1]', "first coefficient is 0"),
        ('numerator = [1]\ndenominator = [1, "a > 1"]', "comparison"),
        ("numerator = [1]\ndenominator = [1, true]", "must be a finite number"),
        (f"numerator = [1]\ndenominator = {[1] * 50}", "limit is 41"),
        ('numerator = [1]\ndenominator = [1]\n[limit_states]\ng = "a"', "a case file"),
    ],
)
def test_bad_files(read, table, cause):
    with pytest.raises(InputError, match=f"plant.toml: .*{cause}"):
        read(table)


def test_names():
    assert load_system("Two_Mass D").name == "two-mass-d"
    with pytest.raises(InputError, match="did you mean 'missile'"):
        load_system("misile")
    with pytest.raises(InputError, match="limit is 20"):
        load_system("random-21")
