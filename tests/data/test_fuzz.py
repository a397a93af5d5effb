"""Seeded damage to small files. Whatever the file, pandas' parser and ours agree, and nothing raw is raised."""

import random
import warnings

import pytest

import bayes_rrt as brt
from bayes_rrt.data import sources

LONG = {"id": "id", "time": "time", "value": "value"}
BODY = "".join(f"p{i // 4},{i % 4},{i * 1.25},ok\n" for i in range(24))
SEEDS = [
    ("id,time,value,note\n" + BODY, LONG),
    ("Title\n\nid;time;value;note\n" + BODY.replace(",", ";").replace(".", ","), LONG),
    ("# id time value note\n" + BODY.replace(",", "  "), LONG),
    ("id,time,value\n" + "".join(f"{i // 4},2024-02-{i + 1:02},{i}\n" for i in range(24)), LONG),
    ("id,time,value\n" + "".join(f"{i // 4},{i + 1} Jan 24 10:00 UTC+2,{i}\n" for i in range(24)), LONG),
    ("id\tDay -1\tDay 2\n" + "".join(f"{i}\t{i / 4}\t{i}\n" for i in range(24)), {"id": "id"}),
    ("time,a,b\n" + "".join(f"{i}:30,{i / 4},{i}\n" for i in range(24)), {"time": "time"}),
]
PIECES = [
    *',;\t "\n\r#.-+:/eE09',
    "NA",
    "nan",
    "inf",
    "1e999",
    "Total",
    "\n\n",
    "\nid,time,value,note\n",
    "é",
    "9" * 30,
]


def outcome(path, names):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", brt.BayesRRTWarning)
        try:
            result = brt.read_curves(path, **names).to_frame().values.tolist()
        except brt.DataError:
            return "refused"
    return result, sorted(str(w.message) for w in caught if issubclass(w.category, brt.BayesRRTWarning))


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_the_two_parsers_agree_on_damaged_files(seed, tmp_path, monkeypatch):
    (text, names), rng, path = SEEDS[seed], random.Random(seed), tmp_path / "data.txt"
    monkeypatch.setattr(sources.text, "HEAD_ROWS", 4)
    accepted, in_bulk = [], sources.in_bulk
    monkeypatch.setattr(sources, "in_bulk", lambda *given: accepted.append(in_bulk(*given)) or accepted[-1])
    for _ in range(150):
        damaged = text
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(damaged) + 1)
            damaged = damaged[:at] + rng.choice([*PIECES, ""]) + damaged[at + rng.randrange(3) :]
        path.write_bytes(damaged.encode())
        outcomes = []
        for threshold in (10**9, 0):
            monkeypatch.setattr(sources, "BULK_CHARACTERS", threshold)
            outcomes.append(outcome(path, names))
        assert outcomes[0] == outcomes[1], damaged
    assert sum(table is not None for table in accepted) > 40
