"""Blackbird and XIR as text, and `from_sf`."""

import re

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_gbs as gbs
from pennylane_gbs.formats.programs.faults import Unsupported

from_program = gbs.GaussianState.from_program
HEAD = "name test\nversion 1.0\n"
BLACKBIRD = f"""{HEAD}target gaussian (shots=10)
float r = sqrt(0.25) * sin(pi / 2)   # a comment
float array gains[1, 2] =
    0.1, 2e-1
complex array U =
    0.6, 0+0.8j
    0.8j, 0.6-0j
for int k in 0:2
    Sgate(gains[k] + r, phi=-(k**2)) | k

Interferometer(U, mesh="triangular") | (1, 0)
Fourier | 0
MeasureFock() | [0, 1]
"""
XIR = """use xstd;
options: shots: 10; end;
constants: r: 0.5; end;
gate Sgate(r, phi) [0];  // a declaration
gate undo(a, b) [x, y]:
    inv Sgate(b + r, phi: 2 - (4 - 1)) | [y];
    inv Sgate(1 / (2 * 5) - -a) | [x];
end;
inv undo(r, 0.2) | [0..2];
Interferometer([[0.6, 0.8j], [0.8j, 0.6]]) | [1, 0];
Fouriergate | [0];
MeasureFock | [0, 1];
"""
GATES = [
    ("Squeezing", (np.array([0.6, 0.7]), np.array([0, -1])), [0, 1]),
    ("Interferometer", (np.array([[0.6, 0.8j], [0.8j, 0.6]]),), [1, 0]),
    ("Rotation", (np.pi / 2,), [0]),
]


@pytest.mark.parametrize(("text", "suffix"), [(BLACKBIRD, "xbb"), (XIR, "xir")], ids=["bb", "xir"])
def test_whole_languages(text, suffix, tmp_path):
    (path := tmp_path / f"program.{suffix}").write_bytes(
        text.replace("\n", "\r\n").encode("utf-16")
    )
    for source in (text, path):
        assert from_program(source).covariance() == pytest.approx(optics.moments(GATES, 2)[0])


def test_included_programs_can_be_used_twice(tmp_path):
    (tmp_path / "pair.xbb").write_text("name Pair\nversion 1.0\nS2gate({r} / 2) | [0, 1]\n")
    body = 'include "pair.xbb"\nPair(r=1) | [3, 0]\nPair(r=2) | [1, 2]'
    (tmp_path / "main.xbb").write_text(HEAD + body)
    assert from_program(tmp_path / "main.xbb").mean_photons == pytest.approx(
        np.sinh([0.5, 1, 1, 0.5]) ** 2
    )
    (tmp_path / "pair.xbb").write_text(HEAD + body)
    with pytest.raises(ValueError, match="includes itself"):
        from_program(tmp_path / "main.xbb")


def test_an_embedding_in_text_keeps_its_options():
    text = (
        HEAD
        + "float array A =\n    1, 0\n    0, 1\nGraphEmbed(A, mean_photon_per_mode=0.3) | [0, 1]"
    )
    assert from_program(text).mean_photons == pytest.approx([0.3, 0.3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + "Sgate(0.1 | 0", r"line 3: expected ',' or '\)', but found '\|'"),
        (HEAD + "\nSgate(0.1) | [0", r"line 4: expected ',' or '\]'"),
        (HEAD + "Sgate(x) | 0", "line 3: the name x is not defined"),
        (HEAD + "Sgate(-2**2) | 0", "two ways"),
        (HEAD + "Sgate(0.1, gain=2) | 0", "Sgate.*gain"),
        (HEAD + "Sgate() | 0", "Sgate.*'r'"),
        (HEAD + "Sgate(0.1) | [0, 1]", "1 at a time"),
        (HEAD + "BSgate() | [0, 0]", "distinct"),
        (HEAD + 'Sgate("import os") | 0', "not a number"),
        (HEAD + "Sgate(1 / 0) | 0", "finite"),
        (HEAD + "Squeeze(1) | 0", "no such operation"),
        (HEAD + "int n = 1.5\nSgate(n) | 0", "fraction"),
        (HEAD + "float array A[2, 2] =\n    1, 0\nSgate(1) | 0", "declared as"),
        (HEAD + "MeasureX | 0\nXgate(q0) | 1", "feed-forward"),
        (HEAD + "type tdm (loops=2)\nfloat array p0 =\n    1\nSgate(p0) | 0", "used.*loops"),
        (HEAD, "no operations"),
        ("Sgate(1) | 0\n", "not a Blackbird program"),
        ("Sgate(1) | [0];\nSgate(1 | [0];", "XIR program, at line 2"),
        ("ctrl[1] Sgate(1) | [0];", "ctrl"),
        ("inv LossChannel(0.5) | [0];", "no inverse"),
        ("options: gain: 2; end; Sgate(1) | [0];", "option gain"),
        ("gate g: g | [0]; end; g | [0];", "recursion"),
    ],
    ids=range(22),
)
def test_errors_say_where_and_what(text, words):
    with pytest.raises(ValueError, match=words):
        from_program(text)


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "Sgate(1) | 1000000",
        HEAD + "for int k in 0:999999999\n    Vac | 0",
        "Vac | [0..9999999999];",
    ],
    ids=range(3),
)
def test_oversized_programs_are_refused(text):
    with pytest.raises(gbs.LimitError):
        from_program(text)


CLEAR = re.compile(
    r"program (is not a valid (Blackbird|XIR) program|cannot be used), at line \d+: \S.{10,}\.$"
    r"|program is not a valid XIR program: (a mode must|modes must|undo takes|undo uses) .{10,}\.$"
    r"|program cannot be used: the option \S+ is not supported\.$"
    r"|program has unbound parameters: \S.*\. Give them values"
    r"|program has \S+ on modes \[[\d, ]+\]: \S.{10,}\.$"
    r"|program is not a Blackbird program, since it lacks .*, nor XIR"
    r"|\w+: \w+ must be finite, but entry"
    r"|.* past the photon limit"
)
"""An error names the line, or the operation, option or parameter, and then its cause."""


@pytest.mark.filterwarnings("ignore::pennylane_gbs.AccuracyWarning")
@settings(max_examples=400)
@given(
    st.sampled_from([BLACKBIRD, XIR]),
    st.integers(0, 350),
    st.integers(0, 6),
    st.text("()[]|,;:={}1j-* \nr", max_size=3),
)
def test_damaged_text_gives_a_state_or_a_clear_error(text, start, length, insert):
    try:
        assert np.isfinite(
            from_program(text[:start] + insert + text[start + length :]).covariance()
        ).all()
    except ValueError as error:
        assert type(error) in (ValueError, Unsupported, gbs.LimitError)
        assert re.match(CLEAR, str(error))


class TestTemplates:
    TEXT = HEAD + (
        "float array T[2, 2] =\n    {transfer}\nSgate({r}) | 0\nSgate(sin({r})) | 1\n"
        "BSgate({theta} / 2) | [0, 1]\nPassiveChannel(T) | [0, 1]\nMeasureFock() | [0, 1]"
    )
    TRANSFER = np.array([[0.5, 0.1], [0.2, 0.7]])

    @staticmethod
    def same(x, transfer=TRANSFER):
        return [
            ("Squeezing", (np.array([x[0], np.sin(x[0])]), 0), [0, 1]),
            ("Beamsplitter", (x[1] / 2, 0), [0, 1]),
            ("Interferometer", (x[2] * transfer,), [0, 1]),
        ]

    @pytest.mark.parametrize("framework", systems.FRAMEWORKS)
    def test_free_parameters_train(self, framework):
        template = gbs.from_sf(self.TEXT)

        @qml.qnode(qml.device("gbs.waw"))
        def circuit(x):
            transfer = x[2] * qml.math.convert_like(self.TRANSFER, x)
            template(r=x[0], theta=x[1], transfer=transfer, wires=["b", "a"])
            return qml.expval(gbs.Photons("a"))

        point = np.array([0.5, 0.8, 1.1])
        truth = systems.differences(
            lambda x: optics.photons(*optics.moments(self.same(x), 2))[1], point
        )
        assert systems.derivative(framework, circuit, point) == pytest.approx(truth)

    def test_broadcasting_drawing_and_the_adjoint(self):
        program = gbs.sf.Program(2)
        program.append(gbs.sf.ops.S2gate(program.params("wires"), program.params("phase")), [0, 1])
        program.bind_params({"phase": 0.3})
        template = gbs.from_sf(program)

        @qml.qnode(qml.device("gbs.waw"))
        def circuit(r):
            template({"wires": r})
            qml.adjoint(template)({"wires": 0.1})
            return qml.expval(gbs.Photons(0))

        assert circuit(np.array([0.1, 0.6])) == pytest.approx(np.sinh([0, 0.5]) ** 2)
        assert "Program" in qml.draw(circuit)(0.1)

    @pytest.mark.parametrize(
        ("values", "words"),
        [
            ({"r": 1}, "needs theta, transfer. Its parameters are: r, theta, transfer"),
            ({"r": 1, "phi": 1}, "has no parameter phi. Its parameters are: r, theta"),
            (
                {"r": 1, "theta": 1, "transfer": np.ones(3)},
                r"transfer must have the shape \(2, 2\)",
            ),
            ({"r": 1, "theta": 1, "transfer": TRANSFER, "wires": [0]}, "2 wires"),
        ],
    )
    def test_wrong_arguments_list_the_right_ones(self, values, words):
        with pytest.raises(ValueError, match=words):
            gbs.from_sf(self.TEXT)(**values)
