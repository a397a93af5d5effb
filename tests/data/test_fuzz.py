"""Seeded damage to small files. Nothing raw is raised, and a file that is read keeps its undamaged rows."""

import random
import warnings

import pytest

import bayes_rrt as brt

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


def damaged(text, rng):
    for _ in range(1 + rng.randrange(2)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*PIECES, ""]) + text[at + rng.randrange(3) :]
    return text


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_damage_is_refused_or_stays_where_it_is(seed, tmp_path):
    (text, names), rng, path = SEEDS[seed], random.Random(seed), tmp_path / "data.txt"
    path.write_text(text)
    clean, n_read = [row[2] for row in outcome(path, names)[0]], 0
    for _ in range(100):
        path.write_bytes((changed := damaged(text, rng)).encode())
        if (found := outcome(path, names)) != "refused" and not found[1]:
            n_read += 1
            assert sum(value not in [row[2] for row in found[0]] for value in clean) <= 6, changed
    assert n_read  # or nothing was checked
