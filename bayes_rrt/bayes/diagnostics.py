"""ArviZ's convergence diagnostics on the identified quantities, with advice in words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._display import Overview, Shown, either, listing, plural
from .._support import Array, pd

MAX_RHAT = 1.01
MIN_ESS = 400
MIN_BFMI = 0.3
_CURVE_VARIABLES = ("weight", "score_weight", "scores", "subject_weight", "subject_scores")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Shown):
    """``table`` has each quantity's worst R-hat and effective sample sizes; ``advice`` is empty if all is well."""

    table: pd.DataFrame
    divergences: int
    bfmi: Array  # for each chain; empty unless the sampler was Hamiltonian
    advice: tuple[str, ...]
    findings: Any = None  # as from Fit.diagnostics: about the model, where the rest is about the sampler

    @property
    def ok(self) -> bool:
        """Whether the draws pass every check. ``findings`` has no part in this."""
        return not self.advice

    def _overview(self) -> Overview:
        facts = []
        if len(self.bfmi):
            facts = [("divergences", str(self.divergences)), ("lowest BFMI", f"{self.bfmi.min():.2f}")]
        facts += [("advice", line) for line in self.advice]
        facts += [("finding", line) for line in self.findings.advice]
        title = "Sampling diagnostics: " + ("all pass" if self.ok else "do not trust these draws yet")
        return Overview.of(title, facts, [("Worst value of each quantity", self.table)])


def diagnose(tree: Any, *, thorough: bool, separate: bool = False) -> Diagnostics:
    """The quick form, for the end of every run, takes every fourth time and leaves out per-curve values."""
    rows = {}
    for name, variable in tree["posterior"].data_vars.items():
        if name in _CURVE_VARIABLES and not thorough:
            continue
        if "time" in variable.dims and not thorough:
            variable = variable.isel(time=slice(None, None, 4))
        values = variable.values.reshape(*variable.shape[:2], -1).transpose(2, 0, 1)
        if len(values := values[np.ptp(values, axis=(1, 2)) > 0]):  # a Normal model's weights are all 1
            rows[name] = _worst(values)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk", "ess_tail"])
    bfmi, divergences = np.empty(0), count_divergences(tree)
    if "energy" in tree.children.get("sample_stats", ()):
        energy = tree["sample_stats"]["energy"].values
        bfmi = np.mean(np.diff(energy) ** 2, axis=1) / np.var(energy, axis=1, ddof=1).clip(1e-300)
    advice = _advice(table, divergences or 0, bfmi, _in_different_modes(tree, table), separate)
    if divergences is None and tree["posterior"].sizes["chain"] == 1:
        advice.append(
            "These draws are one chain with no record of divergences. If they are from pm.fit, R-hat and ESS cannot "
            "vouch for them and their bands may be too narrow: compare them with model.sample."
        )
    return Diagnostics(table.rename_axis("quantity"), divergences or 0, bfmi, tuple(advice))


def count_divergences(tree: Any) -> int | None:
    """None if the sampler does not record them."""
    statistics = tree.children.get("sample_stats", ())
    return int(statistics["diverging"].sum()) if "diverging" in statistics else None


def _worst(values: Array) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS over (quantities, chains, draws). A stuck chain has an infinite R-hat."""
    from arviz_stats.base import array_stats

    half = values.shape[2] // 2  # R-hat needs two chains, so a single one offers its halves
    chains = values if values.shape[1] > 1 else values[..., : 2 * half].reshape(len(values), 2, half)
    with np.errstate(divide="ignore", invalid="ignore"):
        bulk, tail = array_stats.ess(values, method="bulk"), array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        return array_stats.rhat(chains).max(), bulk.min(), tail.min()


def _in_different_modes(tree: Any, table: pd.DataFrame) -> bool:
    """Some chain sits apart from another by more than either wanders, and neither is drifting."""
    for name in table.index[table["r_hat"] > 1.2].difference(_CURVE_VARIABLES):
        values = tree["posterior"][name].values
        gap = np.ptp(values.mean(axis=1), axis=0)
        drift = np.abs(np.subtract(*(half.mean(axis=1) for half in np.array_split(values, 2, axis=1)))).max(axis=0)
        if ((gap > 2 * values.std(axis=1).max(axis=0)) & (gap > 4 * drift)).any():
            return True
    return False


def _advice(table: pd.DataFrame, divergences: int, bfmi: Array, split: bool, separate: bool) -> list[str]:
    advice = []
    if split:
        cause = "The chains sit in different modes, which more draws will not mend."
        trimmed = "leave out the curves that model.fit(curves, reweight=True) sets aside"
        cure = either(not separate and "try tails='separate'", "change the number of components", trimmed)
        advice.append(f"{cause} Outliers often form a mode of their own. {cure}")
    elif table.empty or len(unmixed := table.index[~(table["r_hat"] < MAX_RHAT)]):
        names = "every quantity" if table.empty else listing(unmixed.tolist())
        advice.append(f"R-hat is {MAX_RHAT} or more for {names}. Raise tune and draws, or use fewer components.")
    if len(scarce := table.index[~(table[["ess_bulk", "ess_tail"]] > MIN_ESS).all(axis=1)]):
        advice.append(f"The effective sample size is under {MIN_ESS} for {listing(scarce.tolist())}. Raise draws.")
    if divergences:
        cure = "Raise target_accept toward 1; if that does not help, use fewer components or knots."
        advice.append(f"{plural(divergences, 'draw')} diverged, so part of the posterior may be missed. {cure}")
    if not (bfmi > MIN_BFMI).all():
        cure = "Tighten the priors, and integrate out any latent variables that were sampled, with latent=."
        advice.append(f"BFMI is {bfmi.min():.2f}, under {MIN_BFMI}: the chains explore the tails slowly. {cure}")
    return advice
