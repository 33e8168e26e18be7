"""The package's shape: no import circles, and kernels that a reader can follow."""

import ast
import graphlib
from pathlib import Path

import grimp

PACKAGE = Path(__file__).parents[1] / "src" / "deficithawk"


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("deficithawk", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    # A circle raises CycleError, which names its files.
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


def test_a_kernel_takes_ten_arguments_at_most():
    counts = {
        f"{path.name}: {node.name}": len(node.args.args)
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef)
        and {"kernel", "lean", "inlined", "inner"} & set(map(ast.unparse, node.decorator_list))
    }
    assert counts
    assert {name: count for name, count in counts.items() if count > 10} == {}
