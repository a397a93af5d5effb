"""``transform="auto"`` on real data: held-out error and intervals, beside those with no transform, and time.

Run: python benchmarks/transforms.py FOLDER

FOLDER and the folds are as for panel.py. Bilirubin is taken back from its logarithm.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rrt as brt

POSITIVE = ["raw bilirubin", "soybean", "nox", "cd4", "chicks"]


def held_out(frame: pd.DataFrame, transform: str | None) -> tuple[pd.DataFrame, list[str], float]:
    """The held-out rows with their predictions, each fold's transform, and the seconds that the fits took."""
    tables, chosen, seconds = [], [], 0.0
    for fold in (0, 1):
        curves, began = brt.Curves.from_frame(frame[frame["fold"] != fold]), time.perf_counter()
        fit = brt.ReducedRankT(transform=transform).fit(curves, progressbar=False)
        seconds += time.perf_counter() - began
        held = frame[frame["fold"] == fold].assign(time=lambda rows: rows["time"].clip(*fit.domain))  # noqa: B023
        predicted = fit.predict(times=np.unique(held["time"]), noise=True)
        tables.append(held.merge(predicted, on=["id", "time"]))
        chosen.append(str(fit.transform))
    return pd.concat(tables), chosen, seconds


def interval_score(rows: pd.DataFrame) -> float:
    outside = np.maximum(rows["lower"] - rows["value"], rows["value"] - rows["upper"]).clip(lower=0)
    return float(np.mean(rows["upper"] - rows["lower"] + 40 * outside))


def compared(frame: pd.DataFrame) -> dict[str, object]:
    (none, _, usual), (auto, chosen, seconds) = held_out(frame, None), held_out(frame, "auto")
    covered = auto["value"].between(auto["lower"], auto["upper"])
    thirds = covered.groupby(pd.qcut(auto["estimate"].rank(method="first"), 3), observed=True).mean()
    return {
        "chosen": ", ".join(dict.fromkeys(chosen)),
        "error": np.divide(*((rows["estimate"] - rows["value"]).abs().mean() for rows in (auto, none))),
        "interval score": interval_score(auto) / interval_score(none),
        "negative %": 100 * (auto["lower"] < 0).mean(),
        "least coverage of a third %": 100 * thirds.min(),
        "time": seconds / usual,
    }


def main(folder: Path) -> None:
    frames = {path.stem: pd.read_csv(path) for path in sorted(folder.glob("panel/*.csv"))}
    frames["raw bilirubin"] = frames["bilirubin"].assign(value=lambda rows: np.exp(rows["value"]))
    brt.ReducedRankT(transform="auto").fit(brt.datasets.elnino())  # loads the compiled code
    table = pd.DataFrame.from_dict({name: compared(frame) for name, frame in frames.items()}, orient="index")
    print(table.round(3).to_string())
    print(f"interval score of the positive sets: {np.exp(np.log(table['interval score'][POSITIVE]).mean()):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    main(Path(sys.argv[1]))
