"""Samples in the forms that labs keep them."""

import csv
import gzip
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.recfunctions import unstructured_to_structured

import pennylane_gbs as gbs
from pennylane_gbs.files import samples as reader
from pennylane_gbs.files.samples import as_samples

ROWS = np.random.default_rng(0).poisson(0.7, (30, 8))
BITS, FRAME = (ROWS > 0).astype(int), pd.DataFrame(ROWS)
NAMED = FRAME.add_prefix("mode ")


def text(rows, mark=",", form="{}"):
    return "".join(mark.join(map(form.format, row)) + "\n" for row in rows)


def read(tmp_path, content, **options):
    (path := tmp_path / "shots").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return gbs.read_samples(path, **options)


def saved(function, *args, **named):
    function(buffer := io.BytesIO(), *args, **named)
    return buffer.getvalue()


FILES = {
    "plain": text(ROWS),
    "tabs": text(ROWS, "\t"),
    "spaces": text(ROWS, " ", "{:3d}"),
    "scientific": text(ROWS, " ", "{:.3e}"),
    "decimal commas": text(ROWS, ";", "{},0"),
    "quotes": text(ROWS, ",", '"{}"'),
    "numbered": FRAME.to_csv(),
    "numbered without index": FRAME.to_csv(index=False),
    "named": NAMED.to_csv(sep=";"),
    "named index": NAMED.to_csv(index_label="shot"),
    "short header": NAMED.to_csv(index_label=False),
    "title": "\ufeffRun 7, Tuesday\n\n" + NAMED.to_csv(index=False) + ",,,,\n\n# end\n",
    "trailing mark": text(ROWS).replace("\n", ",\r\n"),
    "utf-16": text(ROWS, "\t").encode("utf-16"),
    "digits": text(ROWS, ""),
    "npy": saved(np.save, ROWS.astype(np.uint8)[:, None]),
    "npz": saved(np.savez, samples=ROWS, other=ROWS[0]),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("packed", [False, True])
def test_files(name, packed, tmp_path):
    content = FILES[name].encode() if isinstance(FILES[name], str) else FILES[name]
    found = read(tmp_path, gzip.compress(content) if packed else content)
    assert found.dtype == np.int64
    assert np.array_equal(found, ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n0,0,1\n", "line 1.*header=True"),
        (FRAME.to_csv(header=False), "line 1.*index=True"),
        ("0,1,1\n0,1\n1,1,1\n", "line 2.*2 cells"),
        ("0,1,1\n\n0,x,1\n1,1,1\n", "line 3.*'x'"),
        ("0,x,1\n0,1,1\n1,1,1\n", "line 1.*faulty shot"),
        ("0,,1\n0,1,1\n1,1,1\n", "line 1"),
        ("0,1\n#DIV/0!,1\n1,1\n", "line 2"),
        ("a,b\nNA,NA\n1,1\n0,1\n", "line 2.*faulty shot"),
        ("01x01\n01101\n00111\n", "line 1.*faulty shot"),
        ("a,b,c\n0,1,\n1,1,\n", "header above it has 3"),
        ("0,1\n0,0.5\n", "line 2.*fractional"),
        ("0,1\n-1,-1\n", "line 2.*negative"),
        ("1101\n101\n1\n", "leading zeros"),
        ("0101\n0110\n011\n", "line 3"),
        ("0101,37\n0110,2\n", "dict of counts"),
        ("a,b,count\n0,1,37\n1,1,2\n", "no mode"),
        ("a,b,shot\n0,1,0\n1,1,1\n", "'shot' is no mode"),
        ("# nothing\n", "no samples"),
        (gzip.compress(text(ROWS).encode())[:-20], "damaged"),
        (saved(np.savez, a=ROWS, b=ROWS), "'a', 'b'"),
        (saved(np.save, np.array([{}])), "never unpickled"),
    ],
)
def test_faulty_and_ambiguous_files(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    assert len(read(tmp_path, "0,1,2\n0,0,1\n", header=True)) == 1
    assert len(read(tmp_path, "0,1,2\n0,0,1\n", header=False)) == 2
    assert np.array_equal(read(tmp_path, FRAME.to_csv(header=False), index=True), ROWS)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(2, 6), st.sampled_from(",;\t "), st.integers(0, 99))
def test_a_table_is_read_right_or_refused(tmp_path_factory, shots, modes, mark, seed):
    rows = np.random.default_rng(seed).poisson(2, (shots, modes))
    try:
        found = read(tmp_path_factory.mktemp("table"), text(rows, mark))
    except ValueError as error:
        assert "Pass " in str(error)  # noqa: PT017
    else:
        assert np.array_equal(found, rows)


def test_forms_in_memory(tmp_path):
    strings = text(BITS, "").split()
    (path := tmp_path / "bits.txt").write_text(text(BITS, ""))
    cells = list(csv.reader(text(BITS).splitlines()))
    lines = list(csv.reader(strings))
    for form in (
        strings,
        cells,
        lines,
        path,
        str(path),
        BITS[:, None],
        unstructured_to_structured(BITS),
    ):
        assert np.array_equal(as_samples(form, 8), BITS)
    assert as_samples({"01": 2, "10": 0, "11": 1}, 2).tolist() == [[0, 1], [0, 1], [1, 1]]
    assert np.array_equal(as_samples(pd.read_csv(io.StringIO(FRAME.to_csv())), 8), ROWS)
    assert as_samples(pd.Series(["10", "10", "01"]).value_counts(), 2).tolist() == [
        [1, 0],
        [1, 0],
        [0, 1],
    ]
    assert len(as_samples(FRAME.value_counts(), 8)) == 30
    with pytest.raises(ValueError, match="'shot', which is no mode"):
        as_samples(NAMED.assign(shot=range(30)), None)
    assert as_samples({(0, 12): 2}, 2).tolist() == [[0, 12]] * 2
    assert gbs.backends.Recorded(path).recorded_shots == 30
    with pytest.raises(ValueError, match="not of counts"):
        as_samples({"01": 0.5}, 2)
    with pytest.raises(ValueError, match="0 and 255"):
        gbs.backends.Recorded(255 * BITS.astype(np.uint8))


def test_clicks_that_are_fitted_as_counts_warn():
    base = gbs.GaussianState.from_matrix(np.ones((8, 8)) / 10).lossy(0.5)
    with pytest.warns(gbs.AccuracyWarning, match="look like clicks"):
        gbs.fit(np.tile(BITS, (5, 1)), base)


def test_a_large_file_takes_memory_in_proportion_to_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_WIDE_ENTRIES", 10**6)
    (path := tmp_path / "large.csv").write_text(text(np.tile(ROWS, 12)) * 7000)
    tracemalloc.start()
    found = gbs.read_samples(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.dtype == np.int8
    assert np.array_equal(found[-30:, :8], ROWS)
    assert peak < 2 * found.nbytes + 3e7
