"""What the grammars and manuals of Blackbird and XIR allow, beside their own libraries."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pennylane_gbs as gbs
from pennylane_gbs.formats.programs.reading import read_program

from_program = gbs.GaussianState.from_program
HEAD = "name test\nversion 1.0\n"


def argument(program):
    return read_program(program).script.statements[0].args[0]


def formulas(atoms, signs, spaces):
    def grown(inner):
        joined = st.tuples(inner, spaces, st.sampled_from(signs), inner).map(
            lambda x: x[0] + x[1] + x[2] + x[1] + x[3]
        )
        return st.one_of(joined, joined, inner.map("({})".format), inner.map("-({})".format))

    return st.recursive(st.sampled_from(atoms), grown, max_leaves=6)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    formulas(
        [
            "2.0",
            "0.3",
            "1e-1",
            "-1.5",
            "2j",
            "-1+1j",
            "0.5-2j",
            "+3+1e-1j",
            "pi",
            "PI",
            "z",
            "sqrt(2)",
        ],
        ["+", "-", "*", "/", "**"],
        st.sampled_from(["", " "]),
    )
)
def test_formulas_mean_what_blackbird_says(formula):
    gbs.sf  # noqa: B018
    import blackbird

    text = f"{HEAD}\nfloat PI = 0.7\ncomplex z = 1-2j\nRgate({formula}) | 0\n"
    try:
        with np.errstate(all="raise"):
            (expected,) = blackbird.loads(text).operations[0]["args"]
    except Exception:
        assume(False)
    try:
        assert argument(text) == pytest.approx(expected, rel=1e-9)
    except ValueError as error:
        assert "two ways" in str(error)  # noqa: PT017


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    formulas(
        ["2", "0.3", "-1.5", "2j", "(1 + 2j)", "pi", "a", "-a", "sin(a)"], "+-*/", st.just(" ")
    )
)
def test_formulas_mean_what_xir_says(formula):
    import xir

    text = f"constants: a: 0.2; end; Rgate({formula}) | [0];"
    try:
        with np.errstate(all="raise"):
            expected = eval(formula, {"pi": np.pi, "a": 0.2, "sin": np.sin})
        parsed = xir.parse_script(text)
    except (ArithmeticError, TypeError):
        assume(False)
    assume(abs(expected) < 1e6)
    assert argument(text) == pytest.approx(expected, abs=1e-9)
    try:
        assert argument(parsed) == pytest.approx(expected, abs=1e-9)
    except ValueError as error:
        assert "text of the program" in str(error)  # noqa: PT017


def test_brackets_that_the_xir_library_drops_are_refused():
    import xir

    text = "constants: a: 0.2; end; Dgate(1/(2*a)) | [0];"
    assert from_program(text).mean_photons == pytest.approx([6.25])
    with pytest.raises(ValueError, match="drops the brackets"):
        from_program(xir.parse_script(text))
    with pytest.raises(ValueError, match="-sin"):
        gbs.from_sf(xir.parse_script("Dgate(-sin(a)) | [0];"))


TDM = HEAD + "type tdm (temporal_modes=2, copies=1000)\nfloat array p0 =\n    1, 2\n"


@pytest.mark.parametrize(
    ("text", "amplitudes"),
    [
        (HEAD + "Coherent(a=-1+1j/sqrt(2)) | 0", [(-1 + 1j) / 2**0.5]),
        (HEAD + "complex alpha = 1+1j\nCoherent(alpha**2, pi / 2) | 0\nMeasure | 0", [-2]),
        (HEAD + "float PI = 0.5\nfloat true = 2\nDgate(PI + true) | 0", [2.5]),
        (
            HEAD + "int k = 3\nfor int k in (0, 1)\n    Dgate(1) | (k + 1) * 1 - 1\nDgate(k) | 0",
            [4, 1],
        ),
        (TDM + "float p1 = 0.5\nDgate(p0 + p1) | 0\nMeasureFock() | 0", [1.5, 2.5]),
        ("options: cutoff: 5; crop: false; end; Dgate(PI) | [0];", [np.pi]),
        ("constants: PI: 2; end; gate g(True) [w]: Dgate(True * PI) | [w]; end; g(3) | [0];", [6]),
    ],
    ids=range(7),
)
def test_what_the_languages_allow(text, amplitudes):
    expected = 2 * np.concatenate([np.real(amplitudes), np.imag(amplitudes)])
    assert from_program(text).mean() == pytest.approx(expected)


@pytest.mark.parametrize(
    "body",
    [
        "Dgate(0.5,) | 0",
        "Dgate(0.5, 0.2,) | 0",
        "Dgate(0.5 phi=0.2) | 0",
        "Dgate(, r=0.5) | 0\nVacuum(,) | 1",
        "Dgate(0.5) | 0 Dgate(0.2) | (1) BSgate(0.3, 0) | (0, 1) Rgate(1) | (0 + 1) * 1",
        "float a = 0.5 float b = 0.2 Dgate(a, b) | 0",
        "float array A =\n    0.5, 0.2\n  Dgate(A[0], A[1]) | 0",
        'target chip (shots=10, ports=["a", "b"])\nDgate(0.5) | 0',
    ],
    ids=range(8),
)
def test_loose_spellings_mean_what_blackbird_says(body):
    gbs.sf  # noqa: B018
    import blackbird

    text = f"{HEAD}{body}\n"
    assert from_program(text) == from_program(blackbird.loads(text))


@pytest.mark.parametrize(
    "text",
    [
        "Dgate(0.5 + 0.2 j) | [0];",
        "gate Dgate(0.5, pi / 2) [0]; out samples(1000, true) [...]; Dgate(0.5) | [0];",
    ],
    ids=range(2),
)
def test_loose_spellings_mean_what_xir_says(text):
    import xir

    assert from_program(text) == from_program(xir.parse_script(text))


@pytest.mark.parametrize(
    "body",
    ["BSgate(, 0.2) | [0, 1]", "BSgate(0.5 0.2) | [0, 1]", "Vac | 0,", "Vac | 0 1", "Vac | [0, 1)"],
)
def test_a_gap_that_may_hide_a_value_is_refused(body):
    with pytest.raises(ValueError, match="line 3: expected"):
        from_program(HEAD + body)


def test_a_loop_with_uneven_indentation_is_reported():
    with pytest.raises(ValueError, match="line 5.*unlike the first line of its loop"):
        from_program(HEAD + "for int k in 0:2\n    Dgate(1) | k\n  Dgate(1) | 0")


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "MeasureX | 0\nXgate(q0) | 1",
        HEAD + "Kgate(1) | 0",
        HEAD + "type other\nVac | 0",
        "ctrl[1] Sgate(1) | [0];",
        "use gates/mine.xir; Sgate(1) | [0];",
        "options: gain: 2; end; Sgate(1) | [0];",
        "func f(x); Sgate(f(1)) | [0];",
    ],
    ids=range(7),
)
def test_what_is_valid_is_not_called_invalid(text):
    with pytest.raises(ValueError, match=r"not supported|not Gaussian") as caught:
        from_program(text)
    assert "valid" not in str(caught.value)


def test_temporal_modes_that_do_not_fit_are_reported():
    with pytest.raises(ValueError, match="arrays have 2 entries"):
        from_program(TDM.replace("modes=2", "modes=3") + "Dgate(p0) | 0")


@pytest.mark.parametrize("r", [0.5, np.array([0.2, 0.4, 0.6]), np.array([[0.2, 0.4, 0.6]])])
@pytest.mark.parametrize("shape", ["[1, 3]", ""])
def test_a_layout_has_its_templates_as_arrays_and_in_its_gates(r, shape):
    body = f"float array p0{shape} =\n    {{r}}\nSgate({{r}}, 0) | 0\nMeasureFock() | 0"
    layout = gbs.from_sf(f"{HEAD}type tdm (temporal_modes=3)\n{body}")

    @qml.qnode(qml.device("gbs.waw"))
    def photons():
        layout(r=r)
        return gbs.means()

    assert photons() == pytest.approx(np.sinh(np.ravel(r)) ** 2 * np.ones(3))


def test_formulas_that_share_their_parts_take_linear_work():
    lines = [f"float x{k + 1} = x{k} * (1 - x{k})" for k in range(2000)]
    names = [f"t{k}" for k in range(2000)]
    total = " + ".join(f"{{{name}}}" for name in names)
    text = "\n".join([f"{HEAD}float x0 = {{x}}", *lines, "Dgate(x2000) | 0", f"Dgate({total}) | 1"])
    template, x = gbs.from_sf(text), 0.3

    @qml.qnode(qml.device("gbs.waw"))
    def photons():
        template(dict.fromkeys(names, 0.001), x=0.3)
        return gbs.means()

    for _ in lines:
        x *= 1 - x
    assert photons() == pytest.approx([x**2, 4])


def chain_of_gates(levels, uses):
    gates = [f"gate g{k + 1} [w]: {f'g{k} | [w]; ' * uses}end;" for k in range(levels)]
    return f"gate g0 [w]: Dgate(1) | [w]; end; {' '.join(gates)} g{levels} | [0];"


def test_definitions_may_be_deep():
    assert from_program(chain_of_gates(2000, 1)).mean_photons == pytest.approx([1])


@pytest.mark.parametrize(
    "text",
    [
        chain_of_gates(60, 2),
        HEAD + "for int k in 0:100000000000000000000\n    Vac | 0",
        HEAD + f"for int k in 0:900000\n    Rgate({'+'.join('k' * 999)}) | 0",
        HEAD + f"Rgate({'(' * 500}1{')' * 500}) | 0",
        HEAD + f"Rgate({'-' * 5000}1) | 0",
        f"Rgate({'[' * 5000}1{']' * 5000}) | [0];",
    ],
    ids=range(6),
)
def test_limits(text):
    with pytest.raises(gbs.LimitError, match="past the limit"):
        from_program(text)


def test_includes_that_double_are_counted_first(tmp_path):
    (tmp_path / "0.xbb").write_text("name G0\nversion 1.0\nVac | 0")
    for k in range(40):
        body = f'include "{k}.xbb"\n' * 2 + f"G{k} | 0\n" * 2
        (tmp_path / f"{k + 1}.xbb").write_text(f"name G{k + 1}\nversion 1.0\n{body}")
    with pytest.raises(gbs.LimitError):
        from_program(tmp_path / "40.xbb")
