import pytest

import tsl


@pytest.fixture
def read(tmp_path):
    def reader(content, **flags):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tsl.read(tmp_path / "file", **flags)

    return reader
