"""Shots among other things, in structs, cell arrays and JSON objects."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.io.matlab import MatlabOpaque

import pennylane_gbs as gbs
from pennylane_gbs.formats.files.samples import as_samples

ROWS = np.random.default_rng(0).poisson(0.7, (12, 4))
SHOTS, WIRES, GRAPH = ROWS.tolist(), [1, 2, 3, 4], (1 - np.eye(4, dtype=int)).tolist()
STRINGS = ["".join(map(str, row)) for row in SHOTS]


def matlab(**variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


def cells(*items):
    array = np.empty(len(items), object)
    array[:] = [np.array(item) for item in items]
    return array


def struct_array(**fields):
    records = list(zip(*fields.values(), strict=True))
    return np.array(records, [(name, object) for name in fields])


def document(**entries):
    return json.dumps(entries).encode()


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("run", content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        (path := tmp_path / "shots").write_bytes(content)
        return gbs.read_samples(path, **options).tolist()

    return reader


ONE_TABLE = {
    "struct": matlab(run={"shots": ROWS, "date": "2024-05-01", "modes": 4}),
    "struct in a struct": matlab(lab={"run": {"shots": ROWS}}),
    "struct named samples": matlab(samples={"counts": ROWS}, wires=WIRES),
    "beside a struct of settings": matlab(shots=ROWS, settings={"power": 0.3, "by": "Ada"}),
    "one cell": matlab(run=cells(ROWS)),
    "a cell with a title": matlab(run=cells("Run 7", ROWS)),
    "a cell for each shot": matlab(shots=cells(*ROWS)),
    "a cell for each count": matlab(shots=ROWS.astype(object)),
    "cells of digits": matlab(shots=cells(*STRINGS)),
    "object": document(run={"shots": SHOTS, "modes": 4}),
    "object beside settings": document(shots=SHOTS, settings={"power": 0.3}),
    "records of one field": lines({"pattern": row} for row in SHOTS),
}


@pytest.mark.parametrize("name", ONE_TABLE)
def test_the_only_table_is_found(name, read):
    assert read(ONE_TABLE[name]) == SHOTS


SEVERAL = {
    "struct": (matlab(run={"shots": ROWS}, wires=WIRES), "run.shots"),
    "struct and column": (matlab(run={"shots": ROWS}, wires=np.c_[WIRES]), "run.shots"),
    "one cell": (matlab(run=cells(ROWS), wires=WIRES), "run.0"),
    "cells": (matlab(run=cells(WIRES, ROWS)), "run.1"),
    "shots as structs": (matlab(shot=struct_array(n=ROWS, time=range(12))), "shot.n"),
    "runs as structs": (matlab(run=struct_array(shots=[ROWS[:5], ROWS])), "run.shots.1"),
    "other samples": (matlab(run={"shots": ROWS}, dark={"samples": ROWS[:5]}), "run.shots"),
    "object": (document(run={"shots": SHOTS}, wires=WIRES), "run.shots"),
    "object and graph": (document(run={"shots": SHOTS}, graph=GRAPH), "run.shots"),
    "runs": (document(runs=[SHOTS[:5], SHOTS]), "runs.1"),
    "records": (lines({"time": k, "pattern": row} for k, row in enumerate(SHOTS)), "pattern"),
    "records of digits": (lines({"time": 0.5, "bits": row} for row in STRINGS), "bits"),
    "zip": (zipped(matlab(run={"shots": ROWS}, wires=WIRES)), "run.shots"),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_of_several_tables_the_error_lists_the_key_that_reads(name, read):
    content, key = SEVERAL[name]
    with pytest.raises(ValueError, match=f"'{key}'.*key="):
        read(content)
    assert read(content, key=key) == SHOTS


def test_matlab_counts_cells_and_structs_down_the_columns(read):
    runs = cells(*(ROWS + k for k in (1, 3, 2, 4))).reshape(2, 2)  # {1, 3; 2, 4}
    structs = np.empty((2, 2), [("shots", object)])
    structs["shots"] = runs
    for key in ("runs.1", "structs.shots.1"):
        assert read(matlab(runs=runs, structs=structs), key=key) == (ROWS + 2).tolist()


def test_a_tally_is_read_by_its_key(read):
    content = document(graph=GRAPH, counts={"0110": 2})
    with pytest.raises(ValueError, match="'graph', 'counts'"):
        read(content)
    assert read(content, key="counts") == [[0, 1, 1, 0]] * 2


def test_a_matrix_beside_a_struct_is_in_doubt(read):
    content = matlab(graph=GRAPH, run={"shots": ROWS})
    with pytest.raises(ValueError, match="'graph', 'run.shots'.*key="):
        read(content)
    assert read(content, key="run") == SHOTS


def test_a_vector_beside_shots_as_text_is_in_doubt(read):
    with pytest.raises(ValueError, match="'wires', 'shots'"):
        read(document(wires=WIRES, shots="\n".join(STRINGS)))


def test_an_object_that_only_matlab_reads_is_not_passed_over(read, monkeypatch):
    """SciPy cannot write such objects."""
    loaded = {"shots": MatlabOpaque(np.zeros(1)), "wires": np.array([WIRES])}
    monkeypatch.setattr(scipy.io, "loadmat", lambda _: loaded)
    with pytest.raises(ValueError, match="'shots', 'wires'"):
        read(matlab())
    with pytest.raises(ValueError, match="'shots' is a MATLAB object.*table2array"):
        read(matlab(), key="shots")


@pytest.mark.parametrize(
    ("content", "key", "message"),
    [
        (lines(SHOTS)[:-4], None, "damaged JSON Lines.*line 12"),
        (lines([{"run": 7}, *SHOTS]), None, "item 1 is an object, and item 2 is not"),
        (lines([{"run": 7}, {"n": WIRES}, {"n": WIRES}]), "n", "only 2 of the 3 records"),
        (lines(SHOTS), "shots", "Leave key out"),
        (document(run={"shots": SHOTS}), "shots", "'run.shots'.*none is named 'shots'"),
        (document(setup={"wires": WIRES}), None, "'setup.wires'"),
        (pd.DataFrame(ROWS[:9, :1]).to_json().encode(), None, "read_json"),
    ],
    ids=range(7),
)
def test_faults(content, key, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, key=key)


def test_the_remedy_for_json_lines_with_a_field_for_each_mode_works(read, tmp_path):
    with pytest.raises(ValueError, match="pandas.read_json"):
        read(lines(dict(zip("abcd", row, strict=True)) for row in SHOTS))
    assert as_samples(pd.read_json(tmp_path / "shots", lines=True), 4).tolist() == SHOTS


def test_structs_and_cells_as_loadmat_gives_them():
    content = matlab(rows=cells(*ROWS), runs=cells(ROWS, ROWS), run={"shots": ROWS, "wires": WIRES})
    loaded = scipy.io.loadmat(io.BytesIO(content))
    assert as_samples(loaded["rows"], None).tolist() == SHOTS
    with pytest.raises(ValueError, match="tables where rows belong.*concatenate"):
        as_samples(loaded["runs"], None)
    with pytest.raises(ValueError, match="a struct with the fields.*'shots', 'wires'"):
        as_samples(loaded["run"], None)


def test_fields_of_numpy_that_are_not_all_modes_are_refused():
    table = np.zeros(12, [("run", int), ("counts", int, 4)])
    with pytest.raises(ValueError, match="'run', 'counts'.*Pass only the field"):
        as_samples(table, None)
    assert as_samples(table["counts"], None).shape == (12, 4)
