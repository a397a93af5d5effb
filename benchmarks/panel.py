"""The default fit on real data: held-out error beside R's face and fdapace, flags, and time.

Run: python benchmarks/panel.py FOLDER [FIGURE.png]

FOLDER holds panel/NAME.csv (id, time, value, fold) and panel-errors.csv (data, face, fdapace). The package cannot
ship them. The points of fold 0, then of fold 1, are left out and predicted from the rest of their curves.
"""

import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayes_rrt as brt

DEFAULT = brt.ReducedRankT()


def held_out_error(frame: pd.DataFrame) -> float:
    errors = []
    for fold in (0, 1):
        fit = DEFAULT.fit(brt.Curves.from_frame(frame[frame["fold"] != fold]), progressbar=False)
        held = frame[frame["fold"] == fold]
        times, scores = held["time"].clip(*fit.domain), fit.scores().loc[held["id"]].to_numpy()
        errors.append(fit.mean(times) + (fit.components(times) * scores).sum(axis=1) - held["value"])
    return float(np.abs(np.concatenate(errors)).mean())


def spliced_found(frame: pd.DataFrame, outer: float) -> float:
    """Percent flagged of curves made from the first half of a low curve and the second half of a high one, or the
    reverse. Low and high are the ``outer`` shares. They are added as 3% of the curves, five times over."""
    frame = frame.assign(id=frame["id"].astype(str))[["id", "time", "value"]]
    departures = frame["value"] - DEFAULT.fit(brt.Curves.from_frame(frame), progressbar=False).mean(frame["time"])
    groups = departures.groupby(frame["id"])
    ranked = groups.mean()[groups.size() >= max(groups.size().median(), 4)].sort_values().index
    count = max(int(outer * len(ranked)), 2)
    low, high = ranked[:count], ranked[-count:]
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        made = []
        for k in range(max(round(0.03 * groups.ngroups), 1)):
            first, second = (frame[frame["id"] == i] for i in rng.permutation([rng.choice(low), rng.choice(high)]))
            cut = first["time"].median()
            made.append(
                pd.concat([first[first["time"] <= cut], second[second["time"] > cut]]).assign(id=f"spliced {k}")
            )
        fit = DEFAULT.fit(brt.Curves.from_frame(pd.concat([frame, *made])), progressbar=False)
        found += fit.outliers()["outlier"].filter(like="spliced").tolist()
    return 100 * float(np.mean(found))


def sure_flags_kept(curves: brt.Curves, reweight: bool) -> float:
    """Percent of the flags with q under 0.005 that remain when 5% of the unflagged curves go, ten times over."""
    table = DEFAULT.fit(curves, reweight=reweight, progressbar=False).outliers()
    sure, unflagged = table.index[table["q_value"] < 0.005], table.index[~table["outlier"]]
    rng, kept = np.random.default_rng(0), []
    for _ in range(10 if len(sure) else 0):
        rest = curves.select(~curves.ids.isin(rng.permutation(unflagged)[: round(0.05 * len(unflagged))]))
        kept += DEFAULT.fit(rest, reweight=reweight, progressbar=False).outliers()["outlier"][sure].tolist()
    return 100 * float(np.mean(kept)) if kept else np.nan


def flags(frame: pd.DataFrame, fit: brt.Fit) -> dict[str, float]:
    robust = DEFAULT.fit(fit.curves, reweight=True, progressbar=False).outliers()
    return {
        "flagged %, normal": 100 * fit.outliers(reference="normal")["outlier"].mean(),
        "flagged %": 100 * fit.outliers()["outlier"].mean(),
        "reweighted": 100 * robust["outlier"].mean(),
        "set aside %": 100 * robust["set_aside"].mean(),
        "sure flags kept %": sure_flags_kept(fit.curves, reweight=False),
        "kept, reweighted": sure_flags_kept(fit.curves, reweight=True),
        **{f"spliced, {outer:.0%}": spliced_found(frame, outer) for outer in (0.05, 0.2) if len(robust) >= 40},
    }


def seconds(model: brt.ReducedRankT, curves: brt.Curves, repeats: int = 1, reweight: bool = False) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        model.fit(curves, reweight=reweight, progressbar=False)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def main(folder: Path, figure_path: str | None = None) -> None:
    peers = pd.read_csv(folder / "panel-errors.csv", index_col="data")[["face", "fdapace"]].min(axis=1)
    plain = seconds(brt.ReducedRankT(2, knots=5), brt.simulate(1000, seed=0).curves, 21)
    figure, axes = plt.subplots(-(-len(peers) // 3), 3, figsize=(19, 14), layout="constrained")
    rows = {}
    for (name, best), ax in zip(peers.items(), axes.flat, strict=False):
        frame = pd.read_csv(folder / "panel" / f"{name}.csv")
        curves = brt.Curves.from_frame(frame)
        fit = DEFAULT.fit(curves, progressbar=False)
        mean, (low, high) = fit.mean(fit.grid(501)), (curves.values.min(), curves.values.max())
        rows[name] = {
            "ratio": held_out_error(frame) / best,
            "knots": len(fit.knots),
            "d": fit.n_components,
            "mean outside %": 100 * max(mean.max() - high, low - mean.min(), 0) / (high - low),
            "default, in plain fits": round(seconds(DEFAULT, curves, 3) / plain),
            "nu='auto'": round(seconds(DEFAULT.replace(nu="auto", smoothing="auto"), curves) / plain),
            "reweight=True": round(seconds(DEFAULT, curves, reweight=True) / plain),
        } | flags(frame, fit)
        print(f"{name}: {', '.join(fit.diagnostics().table.index)}", flush=True)
        fit.plot.curves(ax=ax).set_title(str(name), loc="left")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    print(f"geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}; fixed settings: {plain:.4f} s")
    if figure_path:
        figure.savefig(figure_path, dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", brt.BayesRRTWarning)
    main(Path(sys.argv[1]), *sys.argv[2:])
