import ast
import graphlib
import importlib.util
import io
import shutil
import sys
from pathlib import Path

import numba
import pytest

import bayes_rrt as brt
from tests.helpers import python

AT_A_TERMINAL = "import sys; sys.stderr.isatty = lambda: True; "
ROOT = Path(brt.__file__).parent
LAYERS = [
    "data",
    "reading",
    "kernels",
    "core",
    "observation",
    "em",
    "outliers",
    "robust",
    "bayes",
    "plots storage checks",
    "results",
    "model",
    "studies sklearn",
    "cli",
]


def layer(module):
    part = module.removeprefix("bayes_rrt.").split(".")[0]
    return next((rank for rank, parts in enumerate(LAYERS) if part in parts.split()), -1)


def import_graph():
    """Each module's imports from the package, with those inside functions and those for annotations."""
    paths = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
    graph = {name.removesuffix(".__init__"): set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                targets = [f"{source}.{a.name}" if f"{source}.{a.name}" in graph else source for a in node.names]
            else:
                targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            graph[name.removesuffix(".__init__")] |= set(targets) & graph.keys()
    return graph


def test_imports_point_down():
    for module, targets in import_graph().items():
        if module not in ("bayes_rrt", "bayes_rrt.__main__"):
            for target in targets:
                assert layer(target) <= layer(module), f"{module} imports {target}"


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert "bayes_rrt.results.plotting" in graph["bayes_rrt.results.base"]  # an import inside a function
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_compiled_code_is_in_one_folder():
    assert {path.parent.name for path in ROOT.rglob("*.py") if "@kernel" in path.read_text("utf-8")} == {"kernels"}


@pytest.mark.slow
def test_editing_a_kernel_recompiles_its_callers(tmp_path):
    copy = shutil.copytree(ROOT, tmp_path / "bayes_rrt", ignore=shutil.ignore_patterns("__pycache__"))
    code = AT_A_TERMINAL + "from bayes_rrt.kernels.expectation import new_record; print(len(new_record(1, 2).moments))"

    def run():
        return python(code, PYTHONPATH=str(tmp_path), PYTHONSAFEPATH="1")

    assert "compiling" in run().stderr
    assert (again := run()).stdout == "6\n" and "compiling" not in again.stderr
    callee = copy / "kernels/projection.py"
    callee.write_text(callee.read_text("utf-8").replace("// 2 + b if", "// 2 + 2 * b if"), "utf-8")
    assert run().stdout == "8\n"


def test_a_fit_imports_no_heavy_library():
    code = "import sys, bayes_rrt as b; b.ReducedRankT().fit(b.simulate(seed=0).curves); print(*sys.modules)"
    assert not {"pymc", "pytensor", "matplotlib", "arviz", "xarray", "pandas"} & set(python(code).stdout.split())


@pytest.mark.slow
@pytest.mark.skipif(numba.version_info.short < (0, 62), reason="the test needs a newer Numba to deny it a cache")
def test_kernels_run_and_say_so_when_no_cache_can_be_written():
    code = AT_A_TERMINAL + "from bayes_rrt.kernels.projection import pair; print(pair(2, 1))"
    done = python(code, NUMBA_CACHE_LOCATOR_CLASSES="ZipCacheLocator")  # which has no place for a plain install
    assert done.stdout == "4\n"
    assert "compiling" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.slow
def test_other_peoples_numba_code_compiles_in_silence():
    done = python(AT_A_TERMINAL + "import bayes_rrt, numba; print(numba.njit(eval('lambda: 4', {}))())")
    assert (done.stdout, done.stderr) == ("4\n", "")


@pytest.mark.slow
@pytest.mark.parametrize("start", ["", "import sys, numpy.f2py; sys.stderr = None; "])
def test_compiling_writes_nothing_where_no_one_watches(start, tmp_path):
    # NumPy 2.0 cannot import f2py, which SciPy loads, once stderr is None.
    done = python(
        start + "from bayes_rrt.kernels.projection import pair; print(pair(2, 1))", NUMBA_CACHE_DIR=str(tmp_path)
    )
    assert (done.stdout, done.stderr) == ("4\n", "")


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")
def test_summaries_print_on_a_windows_stream(curves, model, monkeypatch):
    named = brt.Curves.from_frame(curves.to_frame().assign(id=lambda rows: "Ł" + rows["id"].astype(str)))
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    monkeypatch.setattr(sys, "stderr", None)
    fit = model.fit(named)
    print(named, model, fit, fit.summary(), fit.summary(reference="normal"), fit.diagnostics())
    assert rb"\u0141" in stream.buffer.getvalue() and b"chi-squared" in stream.buffer.getvalue()
