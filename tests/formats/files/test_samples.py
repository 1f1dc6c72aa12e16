"""Samples in the forms that labs keep them."""

import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.recfunctions import unstructured_to_structured

import pennylane_gbs as gbs
from pennylane_gbs.formats.files import samples as reader
from pennylane_gbs.formats.files.samples import as_samples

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


def with_column(values, rows=ROWS):
    return np.column_stack([values, rows])


def matlab(**variables):
    return saved(scipy.io.savemat, variables, do_compression=True)


def octave(**variables):
    """What `save` writes by default."""
    parts = ["# Created by Octave 8.4.0\n"]
    for name, x in variables.items():
        if np.ndim(x):
            kind = f"matrix\n# rows: {len(x)}\n# columns: {len(x[0])}\n{text(x, '', ' {}')}"
        else:
            kind = f"scalar\n{x}\n"
        parts.append(f"# name: {name}\n# type: {kind}\n\n")
    return "".join(parts)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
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
    "two-level index": pd.concat([FRAME[:12], FRAME[12:]], keys=[5, 6]).to_csv(),
    "runs by name": pd.concat([NAMED[:12], NAMED[12:]], keys=["a", "b"]).to_csv(),
    "times": FRAME.set_index(pd.date_range("2024-05-01", periods=30, freq="s")).to_csv(),
    "shuffled index": FRAME.set_index(np.arange(30) * 7 % 30).to_csv(),
    "series of digits": pd.Series(text(ROWS, "").split()).to_csv(index=False),
    "a time": NAMED.assign(time=np.arange(30) / 7 + 1.7e9).to_csv(index=False),
    "a run and a date": NAMED.assign(run=7, Date="2024-05-01").to_csv(index=False),
    "a shuffled shot number": NAMED.assign(**{"Shot no": np.arange(30) * 7 % 30}).to_csv(),
    "numbers and a time": FRAME.assign(**{"time (s)": np.arange(30) / 2}).to_csv(index=False),
    "units": NAMED[:0].assign(time=0).to_csv(index=False)
    + "1/shot," * 8
    + "s\n"
    + text(with_column(ROWS, np.arange(30))),
    "cp1252": ("Zählung\n" + text(ROWS, ";")).encode("cp1252"),
    "utf-16 without a mark": text(ROWS).encode("utf-16-be"),
    "mat with other free text": b"Written by Julia".ljust(116) + matlab(shots=ROWS)[116:],
    "octave": octave(modes=8, shots=ROWS),
    "remarks": NAMED.assign(Remarks=["late, dim"] + [""] * 29).to_csv(index=False),
    "printed": FRAME.to_string(),
    "title in brackets": "[Run 7]\n" + text(ROWS),
    "mat": matlab(counts=ROWS.astype(float), modes=8),
    "sparse mat": matlab(samples=scipy.sparse.csc_array(ROWS), other=ROWS[:2]),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(ROWS)),
    "matrix market": saved(scipy.io.mmwrite, scipy.sparse.coo_array(ROWS)),
    "json": json.dumps(ROWS.tolist()),
    "json by name": json.dumps({"run": 7, "shots": ROWS.tolist()}, indent=1),
    "json lines": "\n".join(map(json.dumps, ROWS.tolist())),
    "zip": zipped({"run/shots.csv": FRAME.to_csv(), "__MACOSX/._shots.csv": "x"}),
    "npz": saved(np.savez, samples=ROWS, other=ROWS[0]),
    "json with a comment": "// Run 7\n" + json.dumps(ROWS.tolist()),
    "json in utf-16": json.dumps(ROWS.tolist()).encode("utf-16"),
    "json lines from Windows": "\ufeff" + "\r\n".join(map(json.dumps, ROWS.tolist())),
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
        (FRAME.to_csv(header=False), "column 0.*rises.*index=True"),
        ("0,1,1\n0,1\n1,1,1\n", "line 2.*2 cells"),
        ("0,1,1\n\n0,x,1\n1,1,1\n", "line 3.*'x'"),
        ("0,x,1\n0,1,1\n1,1,1\n", "line 1.*faulty shot"),
        ("0,,1\n0,1,1\n1,1,1\n", "line 1"),
        ("1,0\n#DIV/0!,1\n1,1\n", "line 2"),
        ("a,b\nNA,NA\n1,1\n0,1\n", "line 2.*faulty shot"),
        ("01x01\n01101\n00111\n", "line 1.*faulty shot"),
        ("a,b,c\n0,1,\n1,1,\n", "cell 3 is no number"),
        ("1,0\n0,0.5\n", "line 2.*fractional"),
        ("1,0\n-1,-1\n", "line 2.*negative"),
        ("1101\n101\n1\n", "leading zeros"),
        ("0101\n0110\n011\n", "line 3"),
        ("0101,37\n0110,2\n", "dict of counts"),
        ("a,b,count\n0,1,37\n1,1,2\n", "is a tally"),
        ("a,b,shot\n0,1,1\n1,1,1\n1,0,0\n", "'shot' may not be a mode"),
        ("# nothing\n", "no samples"),
        (gzip.compress(text(ROWS).encode())[:-20], "damaged"),
        (saved(np.savez, a=ROWS, b=ROWS), "'a', 'b'"),
        (saved(np.save, np.array([{}])), "never unpickled"),
        (saved(FRAME.to_pickle), "a pickle.*read_pickle"),
        (saved(np.save, ROWS)[:200], "damaged .npy"),
        (saved(np.save, ROWS).replace(b"'shape'", b"'shape(("), "damaged .npy"),
        (saved(np.save, ROWS)[3:], "binary"),
        (saved(np.save, ROWS + 1j), "is complex"),
        (ROWS.astype(np.uint8).tobytes(), "numpy.fromfile"),
        (np.packbits(np.tile(BITS, 9)).tobytes(), "unpackbits"),
        (matlab(a=ROWS, b=ROWS), "'a', 'b'.*key="),
        (matlab(run={"shots": ROWS, "dark": BITS}), "'run.shots', 'run.dark'.*key="),
        (octave(a=ROWS, b=ROWS), "'a', 'b'.*key="),
        (octave(a=ROWS).replace("type: matrix", "type: sparse matrix"), "save -v7"),
        (octave(modes=8, a=ROWS).replace(" 1 0 0 2", " 1 x 0 2", 1), "line 11"),
        (matlab(a=ROWS)[:-40], "damaged MATLAB"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "HDF5.*h5py"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*h5py"),
        (b"PAR1" + bytes(99), "Parquet.*read_parquet"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "Excel.*read_excel"),
        (zipped({"a.csv": "0", "b.csv": "1"}), "key="),
        (zipped({"a.csv": text(ROWS)}).replace(b"0,0", b"0,1", 1), "damaged zip"),
        (FRAME.to_json(), "read_json"),
        ("30 8\n" + text(ROWS, " "), "header=True.*size line"),
        ("999\n1002\n", "modes=1"),
        (text(with_column(["run"] * 30)), "index=1"),
        (text(with_column(ROWS, ["ok"] * 30)), "cell 9 is no number.*columns="),
        (NAMED.assign(state="ok").to_csv(), "'state' may not be a mode.*columns="),
        ("7,noon,0,1\n8,noon,1,1\n", "cell 2 .*index=2"),
        ("left,right\nyes,no\n", "one count for each mode"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_faulty_and_ambiguous_files(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def of_r(rows, row_names, columns=("V1", "V2", "V3"), mark=" ", quote='"'):
    """What `write.table` writes: the header has no field for the row names."""
    lines = [[f"{quote}{name}{quote}" for name in columns]] if columns else []
    lines += [[f"{quote}{name}{quote}", *row] for name, row in zip(row_names, rows, strict=True)]
    return text(lines, mark)


THREE = [[0, 1, 0], [2, 0, 1], [1, 1, 3]]


@pytest.mark.parametrize("row_names", ["312", "123", "579", ["2", "2.1", "1"], ["a b", "2", "d"]])
@pytest.mark.parametrize("columns", [("V1", "V2", "V3"), ("mode 1", "mode 2", "mode 3"), "123", ()])
@pytest.mark.parametrize("mark", " \t,;")
def test_row_names_of_r_are_left_out(row_names, columns, mark, tmp_path):
    assert read(tmp_path, of_r(THREE, row_names, columns, mark)).tolist() == THREE


def test_row_names_of_r_beside_one_column(tmp_path):
    assert read(tmp_path, of_r([[0], [2], [1]], "312", ["x"])).tolist() == [[0], [2], [1]]


@pytest.mark.parametrize(
    ("content", "index", "meant"),
    [
        (of_r(THREE, "312", quote=""), True, THREE),
        (pd.DataFrame(THREE, [2, 0, 1], list("abc")).to_string(), True, THREE),
        ("Run 7b\n0 1 1\n1 0 0\n", False, [[0, 1, 1], [1, 0, 0]]),
        (of_r(THREE, "771", ("run", "V1", "V2", "V3")), True, THREE),
    ],
    ids=["unquoted", "printed frame", "title", "named column of text"],
)
def test_what_may_be_row_names_is_refused(content, index, meant, tmp_path):
    with pytest.raises(ValueError, match="column.*index=True.* or index=False"):
        read(tmp_path, content)
    assert read(tmp_path, content, index=index).tolist() == meant


def test_options_settle_ambiguity(tmp_path):
    assert len(read(tmp_path, "0,1,2\n0,0,1\n", header=True)) == 1
    assert len(read(tmp_path, "0,1,2\n0,0,1\n", header=False)) == 2
    assert np.array_equal(read(tmp_path, FRAME.to_csv(header=False), index=True), ROWS)


SHUFFLED = np.random.default_rng(1).permutation(30)
BRIGHT = np.array([[1200], [1100], [1305]])
SUMMED, APPENDED = np.vstack([ROWS, ROWS.sum(axis=0)]), np.vstack([BITS, np.arange(8), BITS])
FIRST, INDEX = {"columns": range(8)}, {"index": True}


@pytest.mark.parametrize(
    ("content", "message", "options", "meant"),
    [
        (text(with_column(SHUFFLED)), "numbers the rows", INDEX, ROWS),
        (text(with_column(np.arange(30) % 10)), "counts up", INDEX, ROWS),
        (text(with_column(np.arange(30) // 15)), "never falls", INDEX, ROWS),
        (text(with_column(np.full(30, 7))), "always 7", INDEX, ROWS),
        (text(with_column(ROWS, ROWS.sum(axis=1))), "sum of the others", FIRST, ROWS),
        (text(with_column(ROWS, np.arange(30) ** 2)), "column 8.*rises.*columns=", FIRST, ROWS),
        (saved(np.save, with_column(ROWS, np.arange(30))), "columns=", FIRST, ROWS),
        (NAMED.assign(volts=3).to_csv(index=False), "'volts'.*not numbered", FIRST, ROWS),
        (NAMED.assign(flag="").to_csv(), "'flag'", {"columns": list(NAMED)}, ROWS),
        (
            pd.concat([NAMED[:15]] * 2, keys=[0, 1], names=["run", "k"]).to_csv(),
            "'k'",
            {"index": 2},
            np.tile(ROWS[:15], (2, 1)),
        ),
        (FRAME[[0]].to_csv(index=False), "header=True", {"header": True}, ROWS[:, :1]),
        ("0,1\n" + text(ROWS[:, :2]), "header=True", {"header": True}, ROWS[:, :2]),
        ("1,2\n" + text(ROWS[:, :2]), "header=True", {"header": True}, ROWS[:, :2]),
        ("2,5,7\n" + text(ROWS[:, :3]), "header=True", {"header": True}, ROWS[:, :3]),
        ("30,2\n" + text(ROWS[:, :2]), "the size", {"header": True}, ROWS[:, :2]),
        ("30\n" + text(ROWS), "size line", {"modes": 8}, ROWS),
        ("\n".join(text(row[:, None]) for row in ROWS), "modes=8", {"modes": 8}, ROWS),
        (text(BRIGHT), "modes=1 or modes=4", {"modes": 1}, BRIGHT),
        ("120\n211\n", "modes=1 or modes=3", {"modes": 3}, [[1, 2, 0], [2, 1, 1]]),
        (text(SUMMED), "sum of the other rows", {"header": False}, SUMMED),
        (text(APPENDED), "appended", {"header": False}, APPENDED),
        (
            NAMED.rename(columns={"mode 0": "sample"}).to_csv(index=False),
            "may hold counts",
            {"index": False},
            ROWS,
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "_",
)
def test_doubt_is_an_error_that_an_option_settles(content, message, options, meant, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert np.array_equal(read(tmp_path, content, **options), meant)


@pytest.mark.parametrize(
    "header", ["m0,m1,m2,m3,time", "run,m0,m1,m2,m3", "signal,idler,left,right", "a,b,run_id,c,d"]
)
def test_names_say_which_columns_are_modes(header, tmp_path):
    columns = iter(ROWS.T)
    table = [
        np.arange(30) // 20 if x[:3] in ("run", "tim") else next(columns) for x in header.split(",")
    ]
    assert np.array_equal(read(tmp_path, f"{header}\n{text(np.transpose(table))}"), ROWS[:, :4])


@pytest.mark.parametrize("title", ["Run 7b\n", "Run seven\n\n"])
def test_a_title_of_as_many_words_is_no_header(title, tmp_path):
    assert read(tmp_path, f"{title}3 5\n4 2\n").tolist() == [[3, 5], [4, 2]]


def test_columns_are_read_in_the_order_given(tmp_path):
    content = NAMED.to_csv()
    assert np.array_equal(read(tmp_path, content, columns=["mode 2", 1, -1]), ROWS[:, [2, 0, 7]])
    assert np.array_equal(read(tmp_path, content, columns="mode 2"), ROWS[:, [2]])
    with pytest.raises(ValueError, match="columns holds 'mode 9'.*'mode 0'"):
        read(tmp_path, content, columns=["mode 9"])


@pytest.mark.parametrize(
    "content",
    [
        "30 8\n" + text(ROWS, " "),
        text(with_column(ROWS, np.arange(30) * 3)),
        NAMED.assign(run=SHUFFLED % 2).to_csv(),
        pd.DataFrame(ROWS, SHUFFLED, list("abcdefgh")).to_string(),
    ],
    ids=["size", "time", "run", "printed"],
)
def test_a_model_settles_what_its_number_of_modes_can(content, tmp_path):
    with pytest.raises(ValueError, match="gbs.read_samples"):
        read(tmp_path, content)
    assert np.array_equal(as_samples(tmp_path / "shots", 8), ROWS)


def test_a_model_does_not_take_an_index_for_its_last_mode(tmp_path):
    for content in (NAMED.assign(time=SHUFFLED).to_csv(index=False), FRAME.to_csv(header=False)):
        (tmp_path / "shots").write_text(content)
        with pytest.raises(ValueError, match="gbs.read_samples"):
            as_samples(tmp_path / "shots", 9)


def test_a_file_that_is_shorter_than_it_says_is_refused(tmp_path):
    with pytest.raises(ValueError, match="announces 40 shots.*holds 30"):
        read(tmp_path, "40 8\n" + text(ROWS, " "), modes=8)


def test_wide_and_transposed_tables(tmp_path):
    wide = np.random.default_rng(0).poisson(0.3, (20, 1000))
    assert np.array_equal(read(tmp_path, text(wide)), wide)
    assert np.array_equal(read(tmp_path, matlab(shots=wide), modes=20), wide.T)


@pytest.mark.parametrize("order", "<>")
def test_version_4_of_matlab(order, tmp_path):
    head = struct.pack(f"{order}5i", 1000 * (order == ">"), *ROWS.shape, 0, 2) + b"x\0"
    (path := tmp_path / "shots.mat").write_bytes(head + ROWS.astype(f"{order}f8").tobytes("F"))
    assert np.array_equal(gbs.read_samples(path), ROWS)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_compression_goes_by_content(pack, tmp_path):
    (path := tmp_path / "shots.csv.gz").write_bytes(pack(text(ROWS).encode()))
    assert np.array_equal(gbs.read_samples(path), ROWS)


@pytest.mark.parametrize("reader", [gbs.read_samples, gbs.read_dimacs])
def test_only_paths_are_read(reader):
    with pytest.raises(ValueError, match="got a ndarray.*need no reading"):
        reader(ROWS)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.sampled_from([0.1, 0.7, 3]), st.integers(0, 10**6))
def test_clean_files_of_two_modes(tmp_path_factory, shots, mean, seed):
    rows = np.random.default_rng(seed).poisson(mean, (shots + 9, 2))
    if rows[0].tolist() not in ([0, 1], [1, 2]):
        assert np.array_equal(read(tmp_path_factory.mktemp("table"), text(rows)), rows)


def test_clean_shots_are_in_no_doubt(tmp_path):
    """Dim and bright, even and uneven, in the order of their making or sorted."""
    rng = np.random.default_rng(0)
    for shots, modes, brightness in itertools.product([20, 100, 3000], [3, 8, 50], [0.02, 0.5, 40]):
        means = brightness * rng.lognormal(0, 1, modes)
        thermal = rng.geometric(1 / (1 + means), (shots, modes)) - 1
        for rows in (rng.poisson(means, (shots, modes)), thermal, 2 * thermal, thermal.clip(0, 1)):
            for table in (rows, rows[np.lexsort(rows.T[::-1])]):
                assert np.array_equal(read(tmp_path, saved(np.save, table)), table)
            assert np.array_equal(read(tmp_path, pd.DataFrame(rows).to_csv()), rows)


def test_an_index_in_a_data_frame_is_no_mode():
    assert np.array_equal(as_samples(NAMED.reset_index(), None), ROWS)
    with pytest.raises(ValueError, match="rises with each row"):
        as_samples(FRAME.set_axis(list("abcdefgh"), axis=1).reset_index(names="k"), None)


def test_a_key_picks_a_table(tmp_path):
    for content in (
        matlab(a=ROWS, b=BITS),
        saved(np.savez, a=ROWS, b=BITS),
        octave(a=ROWS, b=BITS),
    ):
        assert np.array_equal(read(tmp_path, content, key="b"), BITS)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(1, 12),
    st.integers(1, 6),
    st.sampled_from(",;\t "),
    st.integers(0, 99),
    st.booleans(),
    st.booleans(),
)
def test_a_table_is_read_right_or_reported(
    tmp_path_factory, shots, modes, mark, seed, header, index
):
    rows = np.random.default_rng(seed).poisson(2, (shots + 4, modes))
    content = pd.DataFrame(rows).to_csv(sep=mark, header=header, index=index)
    try:
        found = read(tmp_path_factory.mktemp("table"), content)
    except ValueError as error:
        assert "gbs.read_samples" in str(error)  # noqa: PT017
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
    assert np.array_equal(as_samples(NAMED.assign(shot=range(30)), None), ROWS)
    assert np.array_equal(
        as_samples(NAMED.assign(time=pd.Timestamp("2024")).to_records(), None), ROWS
    )
    assert as_samples({(0, 12): 2}, 2).tolist() == [[0, 12]] * 2
    assert gbs.backends.Recorded(path).recorded_shots == 30
    with pytest.raises(ValueError, match=r"column 8 is text \(ok\).*Drop the columns"):
        as_samples(NAMED.assign(state="ok"), 9)
    with pytest.raises(ValueError, match="not of counts"):
        as_samples({"01": 0.5}, 2)
    with pytest.raises(ValueError, match="0 and 255"):
        gbs.backends.Recorded(255 * BITS.astype(np.uint8))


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


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n,1,2\n1,0,0\n2,2,1\n0,0,3\n",
        ",1,2\n1,0,0\n2,2,1\n0,0,3\n",
        ",0,1\n" + "1,0,0\n0,1,1\n0,1,0\n" * 8,
    ],
)
def test_a_first_shot_with_an_empty_cell_does_not_pass_for_a_header_in_silence(text, tmp_path):
    (tmp_path / "shots.csv").write_text(text)
    for modes in (None, 3):
        with pytest.raises(ValueError, match="header or a faulty shot"):
            as_samples(tmp_path / "shots.csv", modes)
    assert gbs.read_samples(tmp_path / "shots.csv", header=True).shape[1] == 2


def test_the_header_of_an_appended_run_is_no_shot(tmp_path):
    rows = np.random.default_rng(0).integers(0, 2, (30, 4))
    with pytest.raises(ValueError, match="appended run"):
        read(tmp_path, 2 * ("0,1,2,3\n" + text(rows)), header=True)
    with pytest.raises(ValueError, match="line 32.*reorders the columns"):
        read(tmp_path, f"# a,b,c,d\n{text(rows)}# d,c,b,a\n{text(rows)}")
    assert len(read(tmp_path, 2 * f"# a,b,c,d\n{text(rows)}")) == 60
