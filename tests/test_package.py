import ast
import doctest
import os
import subprocess
import sys
from pathlib import Path

import bayes_rrt as brt

ROOT = Path(brt.__file__).parent
LAYERS = {"data": 1, "core": 2, "em": 3, "bayes": 4, "plots": 5, "results": 6, "model": 7, "studies": 8, "cli": 9}


def python(code, **variables):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return done


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[0] in ("__init__", "__main__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.get(target, 0) <= LAYERS.get(parts[0], 0), f"{path} imports {target}"


def test_a_plain_fit_imports_no_heavy_library():
    code = "import sys, bayes_rrt as b; b.ReducedRankT().fit(b.simulate(seed=0).curves); print(*sys.modules)"
    assert not {"pymc", "pytensor", "matplotlib", "arviz", "xarray", "pandas"} & set(python(code).stdout.split())


def test_kernels_run_and_say_so_when_no_cache_can_be_written():
    code = "from bayes_rrt.core.projection import pair; print(pair(2, 1))"
    done = python(code, NUMBA_CACHE_LOCATOR_CLASSES="ZipCacheLocator")  # which has no place for a plain install
    assert done.stdout == "4\n"
    assert "compiling" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr


def test_other_peoples_numba_code_compiles_in_silence():
    done = python("import bayes_rrt, numba; print(numba.njit(eval('lambda: 4', {}))())")
    assert (done.stdout, done.stderr) == ("4\n", "")


def test_docstring_example():
    assert doctest.testmod(sys.modules["bayes_rrt.model"]) == (0, 3)
