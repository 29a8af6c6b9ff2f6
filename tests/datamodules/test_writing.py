"""What is written lands where the name points, in the format that the name says."""

import csv
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from datamodules.exporting import write_workbook
from datamodules.writing import unescaped, write_csv, write_text

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs links, pipes and modes")


@posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_written_through(tmp_path, exists):
    target, link = tmp_path / "elsewhere" / "real.txt", tmp_path / "link.txt"
    if exists:
        write_text("old", target)
    link.symlink_to(target)
    write_text("new", link)
    assert (link.is_symlink(), target.read_text()) == (True, "new")


@posix
def test_a_named_pipe_is_written_to(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_text)
        write_text("new", pipe)
    assert (pipe.is_fifo(), received.result()) == (True, "new")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "file"
    path.write_text("old")
    path.chmod(mode)
    write_text("new", path)
    assert (stat.S_IMODE(path.stat().st_mode), path.read_text()) == (mode, "new")


def test_a_workbook_keeps_text_long_numbers_and_zones(tmp_path):
    ids = ["=1+1", "007", "a\r=1+1", "#N/A", 12345678901234567890]
    times = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin")
    write_workbook(pd.DataFrame({"=id": ids, "ds": times}), tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    found = pd.read_excel(tmp_path / "a.xlsx", dtype=object, na_filter=False, engine="calamine")
    assert found["=id"].tolist() == list(map(str, ids))
    assert (pd.to_datetime(found.ds, utc=True) == times).all()


@example(["a\r=1+1"])
@given(st.lists(st.text("a=+\r\n\t,;\"' ", min_size=1, max_size=5), min_size=1, max_size=3))
def test_any_id_reads_back_as_one_cell_of_text(tmp_path_factory, ids):
    path = tmp_path_factory.mktemp("out") / "a.csv"
    write_csv(pd.DataFrame({"unique_id": ids, "y": 1.5}), path)
    with path.open(newline="") as file:
        cells = [row[0] for row in csv.reader(file)][1:]
    assert [unescaped(cell) for cell in cells] == ids
    assert not any(cell.startswith(("=", "+")) for cell in cells)
