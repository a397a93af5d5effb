"""A program written against a release keeps working. Things may be added; nothing may go or move."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from tests.release import files, surface

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
COMMITS = ("bc826c3", "2bcd64c", "1b2262b")  # of the releases, whose files have the formats 1, 2 and 3
RELEASES = {commit: json.loads((FIXTURES / f"release-{commit}.json").read_text()) for commit in COMMITS}
FILES = {commit: json.loads((FIXTURES / f"release-{commit}-files.json").read_text()) for commit in COMMITS[1:]}
LEFT_TO_US = ("n_components", "smoothing")  # defaults that are automatic choices, which may improve
FLAGS_LEFT_TO_US = ("fit --components", "fit --n-components", "fit --smoothing")
# EM's limits and tests were corrected for leverage, as docs/upgrading.md says. These have so many columns.
INTERVALS = dict.fromkeys(["mean band", "effect band", "component band", "prediction", "variances"], 3)
INTERVALS["new observation"] = 2
WERE_TOO_NARROW = [("penalised covariates", "effect band")]  # at half the width that the bootstrap gives


def moves_of_limits(today, released, columns, **tolerance):
    """As shares of the released widths. The estimates must not move."""
    today, released = np.reshape(today, (-1, columns)), np.reshape(released, (-1, columns))
    assert_allclose(today[:, :-2], released[:, :-2], **tolerance)
    today, released = (table[np.isfinite(released[:, -1]), -2:] for table in (today, released))
    return np.abs(today - released) / np.diff(released)


def pairs(part):
    """Each entry of each release, with today's."""
    today = json.loads(json.dumps(getattr(surface, part)()))
    entries = [entry for release in RELEASES.values() for entry in release[part].items()]
    assert not {key for key, _ in entries} - today.keys()
    return [(key, released, today[key]) for key, released in entries]


def positional(arguments):
    return [name for name, kind, _ in arguments if kind.startswith("POSITIONAL")]


def test_public_names_keep_their_arguments():
    for path, released, today in pairs("names"):
        if released is None:
            assert today is None, f"{path} has become a method"
            continue
        before, now = ({name: default for name, _, default in arguments} for arguments in (released, today))
        assert positional(today)[: len(positional(released))] == positional(released), path
        assert before.keys() <= now.keys(), path
        assert all(now[name] is not None for name in now.keys() - before.keys()), f"{path} needs a new argument"
        for name, default in before.items():
            assert default is None or name in LEFT_TO_US or now[name] == default, (path, name)


def test_the_command_keeps_its_flags():
    for flag, released, today in pairs("flags"):
        assert today["nargs"] == released["nargs"], flag
        assert today["default"] == released["default"] or flag in FLAGS_LEFT_TO_US, flag
        assert set(released["choices"]) <= set(today["choices"]), flag


@pytest.mark.parametrize("part", ["output_files", "columns"])
def test_tables_keep_their_columns_in_place(part):
    for table, released, today in pairs(part):
        assert today[: len(released)] == released, table


def test_built_models_keep_their_variables():
    for variable, released, today in pairs("variables"):
        # The observed variable holds each curve's points along a further dimension, so that PyMC can simulate them.
        assert today == released or (variable.endswith("observed") and today == [*released, "point"]), variable


@pytest.mark.parametrize("name", RELEASES[COMMITS[-1]]["numbers"])
def test_explicit_settings_keep_their_numbers(name):
    today = surface.numbers(name)
    for pinned in (release["numbers"][name] for release in RELEASES.values() if name in release["numbers"]):
        for what in pinned.keys() & INTERVALS.keys():
            moves = moves_of_limits(today[what], pinned[what], INTERVALS[what], rtol=1e-4, atol=1e-5)
            assert moves.max() < 0.05 or "paper's design" not in name, what
            assert np.median(moves) < 0.1 or (name, what) in WERE_TOO_NARROW, what
        for what in pinned.keys() - INTERVALS.keys() - {"tests"}:
            released = pinned[what]
            # Another processor or BLAS can stop EM one iteration sooner or later. In the release, a point's z
            # also moved with the ids, by a few parts in 1,000, as its pilot mean took one more point for a gross error.
            assert_allclose(today[what], released, rtol=5e-3 if what == "points" else 1e-4, atol=1e-5, err_msg=what)
        assert_allclose(today["criteria"], pinned["criteria"], rtol=1e-8)


@pytest.mark.parametrize(("commit", "name"), [(commit, name) for commit in FILES for name in FILES[commit]])
def test_released_files_open_whole_and_save_again(commit, name, tmp_path):
    result = brt.load(FIXTURES / f"release-{commit}-{name}.nc")
    result.save(tmp_path / "again.nc")
    pinned = FILES[commit][name]
    for opened in (result, brt.load(tmp_path / "again.nc")):
        today = files.answers(opened)
        del today["flagged"]  # by the default reference, an automatic choice that a file does not hold
        for what, values in today.items():
            if what in INTERVALS and isinstance(opened, brt.Fit):
                assert np.median(moves_of_limits(values, pinned[what], 3, rtol=1e-6, atol=1e-9)) < 0.1, what
            else:
                assert_allclose(values, pinned[what], rtol=1e-6, atol=1e-9, err_msg=what)
