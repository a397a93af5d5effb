"""Example data. Sources and licences are in ``files/NOTICE.md``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._docstrings import documented
from .._support import pd
from .curves import Curves

__all__ = ["activity", "activity_frame", "elnino", "growth_frame", "pbc", "pbc_frame", "pbc_panel"]


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "files" / name)


@documented()
def activity_frame() -> pd.DataFrame:
    """A week of hourly activity of 47 patients with heart failure: ``person``, ``day``, ``hour`` and ``activity``.

    The last is the hour's average of a logarithm of accelerometer counts. Huang and others (2019), by way of R's
    tidyfun; MIT licence.

    >>> brt.datasets.activity_frame().shape
    (7896, 4)
    """
    return _table("activity.csv")


@documented()
def activity() -> Curves:
    """:func:`activity_frame` as days within people.

    >>> brt.datasets.activity().subjects.nunique()
    47
    """
    return Curves.from_frame(activity_frame(), ["person", "day"], "hour", "activity", subject="person")


@documented()
def elnino() -> Curves:
    """Monthly sea surface temperature (°C) of the Niño 1+2 region, a curve for each year from 1950 to 2010.

    NOAA ERSST v3b, by way of statsmodels; public domain.

    >>> len(brt.datasets.elnino())
    61
    """
    return Curves.from_frame(_table("elnino.csv"), id="year", time="month", value="temperature")


@documented()
def growth_frame() -> pd.DataFrame:
    """Visits of 200 Dutch infants up to age 2.7: ``id``, ``age`` in years, ``sex``, gestational age ``ga`` in weeks,
    birth weight ``bw`` in grams, height ``hgt`` in cm, and its z-score ``hgt_z``.

    The SMOCC study (Herngreen and others, 1994), by way of R's brokenstick 2.6.0; MIT licence.

    >>> brt.datasets.growth_frame().shape
    (1942, 7)
    """
    return _table("smocc.csv")


@documented()
def pbc_frame() -> pd.DataFrame:
    """A row for each visit behind :func:`pbc`, with albumin, treatment arm (``trt``) and sex.

    >>> brt.datasets.pbc_frame().columns.tolist()
    ['id', 'day', 'bili', 'albumin', 'trt', 'sex', 'years', 'log_bilirubin']
    """
    visits = _table("pbcseq.csv")[["id", "day", "bili", "albumin", "trt", "sex"]]
    return visits.assign(years=visits["day"] / 365.25, log_bilirubin=np.log(visits["bili"]))


@documented()
def pbc() -> Curves:
    """Log serum bilirubin of 312 liver patients against years since enrolment, 1 to 16 visits each.

    Mayo Clinic PBC trial, by way of R's survival package 3.5-3; LGPL version 2 or later.

    >>> len(brt.datasets.pbc())
    312
    """
    return Curves.from_frame(pbc_frame(), id="id", time="years", value="log_bilirubin")


@documented()
def pbc_panel(outcomes: Any = ("bili", "albumin", "ast", "platelet", "protime")) -> Curves:
    """Liver tests of the patients in :func:`pbc`, as measured, with the covariates ``trt`` and ``sex``.

    outcomes : sequence of str
        Among ``bili`` (bilirubin, mg/dl), ``albumin`` (g/dl), ``ast`` (aspartate aminotransferase, U/ml), ``platelet``
        (thousands in a µl), ``protime`` (prothrombin time, s), ``alk_phos`` (alkaline phosphatase, U/l) and ``chol``
        (cholesterol, mg/dl); and the signs ``hepato`` (an enlarged liver), ``spiders`` and ``ascites``, as 0 or 1.

    >>> brt.datasets.pbc_panel().outcomes
    ('bili', 'albumin', 'ast', 'platelet', 'protime')
    """
    visits, names = _table("pbcseq.csv"), [outcomes] if isinstance(outcomes, str) else list(outcomes)
    visits = visits.assign(years=visits["day"] / 365.25).dropna(subset=visits.columns.intersection(names), how="all")
    return Curves.from_frame(visits, "id", "years", names, covariates=["trt", "sex"])
