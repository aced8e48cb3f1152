"""Rules for the source that no linter holds."""

import ast
import subprocess
import sys
from pathlib import Path

import dfbm
from dfbm.laws.composed import METHODS
from dfbm.laws.registry import ALONG, PROCESSES
from dfbm.laws.varying_hurst import UniformHurst
from dfbm.sampling.noise import NOISES
from dfbm.sampling.routes import ROUTES

MODULES = {path: ast.parse(path.read_bytes()) for path in Path(dfbm.__file__).parent.rglob("*.py")}
NAMES = {*PROCESSES, *ROUTES, *NOISES, *METHODS}


def comparisons(tree):
    """The lines that compare with a name, or look one up, or keep a table by names."""
    for node in ast.walk(tree):
        parts = {
            ast.Compare: lambda n: [n.left, *n.comparators],
            ast.Subscript: lambda n: [n.slice],
            ast.Dict: lambda n: [*filter(None, n.keys), *n.values],
            ast.MatchValue: lambda n: [n.value],
        }.get(type(node), lambda n: [])(node)
        items = [item for part in parts for item in getattr(part, "elts", [part])]
        if any(isinstance(item, ast.Constant) and item.value in NAMES for item in items):
            yield node.lineno


def test_code_asks_the_objects_and_hardly_ever_compares_their_names():
    twin = 'a == "fbm"\nb in ("sobol", x)\nc["fft"]\n{"weak": 1}\nd == "other"'
    assert sorted(comparisons(ast.parse(twin))) == [1, 2, 3, 4]
    found = [(path.name, line) for path, tree in MODULES.items() for line in comparisons(tree)]
    assert len(found) <= 6, found


def comparisons_of_along(tree):
    """The lines that ask along which dimension H varies, by its name or by the law's class."""
    classes = {kind.__name__ for kind in (*ALONG.values(), UniformHurst)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            operands = node.args
        else:
            continue
        names = {ast.unparse(operand).rpartition(".")[2] for operand in operands}
        if names & {"along", "hurst_dimension", *classes} and "None" not in names:
            yield node.lineno


def test_at_most_a_dozen_lines_ask_how_hurst_varies():
    twin = 'along == "t"\nkind is HurstPerStep\nisinstance(a, ConstantHurst)\nalong is None'
    assert sorted(comparisons_of_along(ast.parse(twin))) == [1, 2, 3]
    lines = {
        (path.name, line) for path, tree in MODULES.items() for line in comparisons_of_along(tree)
    }
    assert len(lines) <= 12, sorted(lines)


def test_describing_and_planning_a_run_load_neither_numba_nor_dask():
    code = (
        "import sys, dfbm\n"
        "for options in {}, {'method': 'weak'}, {'process': 'liouville', 'noise': 'sobol'}:\n"
        "    dfbm.Ensemble(0.3, 10, **options).plan()\n"
        "print({'numba', 'dask', 'xarray', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
