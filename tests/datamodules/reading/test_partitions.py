"""Folders of Parquet files read as the frame that went in, whole and in chunks."""

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from pyarrow import dataset, parquet

import tsl
from datamodules.chunks import LargeTable, chunk_table
from datamodules.options import DataOptions
from tsl import InputError
from tsl.studies.plan import digest_of

TEXT_IDS = ["007", "7", "01", "1", "New York", "a/b=c", "Köln", *(f"s{k}" for k in range(9))]


def sales(ids):
    days = pd.date_range("2024-01-01", periods=60)
    frame = pd.MultiIndex.from_product([ids, days], names=["store", "day"]).to_frame(index=False)
    frame["units"] = np.random.default_rng(0).integers(0, 500, len(frame)) / 4
    return frame.assign(month=frame.day.dt.month, price=np.resize([1.5, 2.0, 2.5], len(frame)))


def by_polars(frame, path, key):
    polars.from_pandas(frame).write_parquet(path, partition_by=key)


def by_pandas(frame, path, key):
    frame.to_parquet(path, partition_cols=[key])


def by_pyarrow(frame, path, key):
    table = pyarrow.Table.from_pandas(frame).replace_schema_metadata()
    dataset.write_dataset(
        table, path, format="parquet", partitioning=[key], partitioning_flavor="hive"
    )


def by_duckdb(frame, path, key):
    with duckdb.connect() as database:
        database.register("sales", pyarrow.Table.from_pandas(frame))
        database.execute(f"COPY sales TO '{path}' (FORMAT parquet, PARTITION_BY ({key}))")


def as_spark(frame, path, key=None):
    """A flat folder, with markers, checksums, an empty part and 96-bit times."""
    path.mkdir()
    (path / "_SUCCESS").touch()
    for number, rows in enumerate([[], *np.array_split(np.arange(len(frame)), 11)]):
        name = f"part-{number:05}-5f2c1e0a-77aa-4c1e-9d3b-0123456789ab-c000.snappy.parquet"
        table = pyarrow.Table.from_pandas(frame).replace_schema_metadata()
        part = table.take(pyarrow.array(rows, pyarrow.int64()))
        parquet.write_table(part, path / name, use_deprecated_int96_timestamps=True)
        (path / f".{name}.crc").write_bytes(b"crc")


@pytest.fixture(params=["whole", "in chunks"])
def check(request, tmp_path, monkeypatch):
    for name, rows in {"WHOLE_ROWS": 100, "CHUNK_ROWS": 400, "BATCH_ROWS": 200}.items():
        monkeypatch.setattr(f"datamodules.chunks.{name}", rows)
    flags = {"target": "units", "future": "price"}

    def compare(path, frame):
        sources = [path]
        if request.param == "in chunks":
            (tmp_path / "chunks").mkdir()
            large = LargeTable.of(path, DataOptions(**flags))
            sources = list(map(chunk_table, large.dealt(tmp_path / "chunks")))
            assert len(sources) > 1
        found = pd.concat([tsl.read(source, **flags) for source in sources])
        pd.testing.assert_frame_equal(
            found.sort_values(["unique_id", "ds"], ignore_index=True),
            tsl.read(frame, **flags).sort_values(["unique_id", "ds"], ignore_index=True),
        )

    return compare


@pytest.mark.parametrize("write", [by_polars, by_pandas, by_pyarrow, by_duckdb, as_spark])
@pytest.mark.parametrize("key", ["store", "month"])
@pytest.mark.parametrize("ids", [TEXT_IDS, list(range(5, 21))], ids=["text", "numbers"])
def test_each_tools_folder(check, tmp_path, write, key, ids):
    write(sales(ids), tmp_path / "sales", key)
    check(tmp_path / "sales", sales(ids))


def test_later_parts_may_have_wider_types_and_more_columns(check, tmp_path):
    frame = sales(TEXT_IDS)
    early = frame.month == 1
    frame["units"] = frame.units.mask(early, frame.units // 1)
    frame["price"] = frame.price.mask(early)
    first = frame[early].astype({"units": int, "store": "category"}).drop(columns="price")
    for rows in (first, frame[~early]):
        by_pandas(rows, tmp_path / "sales", "month")
    check(tmp_path / "sales", frame)


def test_parts_of_one_series_are_one_series_in_their_order(tmp_path):
    frame = sales(["a"])[["day", "units"]]
    as_spark(frame, tmp_path / "spark")
    pd.testing.assert_frame_equal(tsl.read(tmp_path / "spark"), tsl.read(frame))
    for suffix, write in (("parquet", pd.DataFrame.to_parquet), ("csv", pd.DataFrame.to_csv)):
        (tmp_path / suffix).mkdir()
        for number in range(12):
            rows = frame[["units"]][5 * number : 5 * number + 5]
            write(rows, tmp_path / suffix / f"part-{number}.{suffix}", index=False)
        assert tsl.read(tmp_path / suffix).y.tolist() == frame.units.tolist()


@pytest.mark.parametrize("names", [["north", "south"], ["0", "1"], ["part-4711", "part-4712"]])
def test_files_named_after_their_series_stay_apart(tmp_path, names):
    for name in names:
        sales(["a"])[["day", "units"]].to_parquet(tmp_path / f"{name}.parquet")
    assert list(tsl.read(tmp_path).unique_id.unique()) == names


def test_a_bad_part_is_named(tmp_path):
    frame = sales(["a"])
    frame.to_parquet(tmp_path / "part-0.parquet")
    frame.astype({"units": str}).to_parquet(tmp_path / "part-1.parquet")
    with pytest.raises(InputError, match='part-1.parquet: "units" holds string here'):
        tsl.read(tmp_path)
    (tmp_path / "part-1.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match="part-1.parquet: is damaged"):
        tsl.read(tmp_path)


def test_a_study_notices_a_changed_part(tmp_path):
    by_polars(sales(["a", "b"]), tmp_path, "store")
    before = digest_of(str(tmp_path))
    (tmp_path / "store=b").rename(tmp_path / "store=c")
    assert digest_of(str(tmp_path)) != before
