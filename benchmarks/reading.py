"""Reading a million rows, beside pandas' own parser.

Run: python benchmarks/reading.py
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import medians, report

import bayes_rrt as brt

frame = brt.simulate(100_000, points=10, seed=0).curves.to_frame().round(4)
FORMS = {
    "numbers": frame,
    "shuffled, with text ids": frame.assign(id="P" + frame["id"].astype(str)).sample(frac=1, random_state=0),
    "ISO dates": frame.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.rint(1000 * frame["time"]), "D")),
}

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "rows.csv")
    for name, table in FORMS.items():
        table.to_csv(path, index=False)
        own, other = medians(partial(brt.read_curves, path, "id", "time", "value"), partial(pd.read_csv, path))
        report(f"a million rows: {name}", f"{own:.2f} s, {other:.2f} s", own / other, "≤10")
