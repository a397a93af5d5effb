import pytest

import bayes_rrt as brt

LONG = {"id": "id", "time": "time", "value": "value"}


@pytest.fixture
def read(tmp_path):
    def reader(content, names=LONG, suffix=".csv", **options):
        path = tmp_path / f"data{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return brt.read_curves(path, **names, **options).to_frame().values.tolist()

    return reader
