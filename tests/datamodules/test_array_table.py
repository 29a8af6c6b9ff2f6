import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from datamodules.numerics.array_table import ArrayTable

KEYS = ["series", "time"]
pairs = st.lists(st.tuples(st.integers(0, 3), st.integers(-2, 2)), max_size=20)


def table_of(keys):
    series, time = np.array(keys, int).reshape(-1, 2).T
    return ArrayTable(series=series, time=time, row=np.arange(len(keys)))


@given(pairs, pairs)
def test_it_finds_the_rows_that_a_dict_finds(keys, other_keys):
    table, other = table_of(keys), table_of(other_keys)
    last_row = {key: row for row, key in enumerate(other_keys)}
    assert table.places_in(other, KEYS).tolist() == [last_row.get(key, -1) for key in keys]
    assert other.last_of_each(KEYS).row.tolist() == [last_row[key] for key in sorted(last_row)]
    rows_by_key = [[row for row, k in enumerate(keys) if k == key] for key in sorted(set(keys))]
    assert [rows.tolist() for rows in table.groups(KEYS)] == rows_by_key
