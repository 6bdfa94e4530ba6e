"""No modules import each other in a circle, and none uses another's underscore names.

The layers of folders are held by `lint-imports`, with the contracts in pyproject.toml.
"""

import ast
from pathlib import Path

import networkx as nx

import maintmodels

ROOT = Path(maintmodels.__file__).parent
#: These belong to Python and to libraries, which gave them the underscore.
FOREIGN = {
    *("_asdict", "_fields", "_make", "_replace"),  # named tuples
    "_exit",  # os
    *("_cache", "_load_overload"),  # Numba
    *("_dense", "_name", "_problem_files"),  # Pyomo
    "_hbins",  # SciPy
}


def read_modules():
    for path in sorted(ROOT.rglob("*.py")):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text("utf-8"))


MODULES = dict(read_modules())


def imported_by(tree, modules):
    """Wherever the import stands: also in a function, or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module


def cycles(modules):
    """One from each knot. The top module only hands names out, when they are first asked for."""
    graph = nx.DiGraph()
    for name, tree in modules.items():
        if name != "maintmodels":
            graph.add_edges_from((name, other) for other in imported_by(tree, modules))
    knots = [knot for knot in nx.strongly_connected_components(graph) if len(knot) > 1]
    return [[tail for tail, _ in nx.find_cycle(graph.subgraph(knot))] for knot in knots]


def is_self(node):
    is_super = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "super"
    return is_super or getattr(node, "id", None) in ("self", "cls")


def borrowed_names(tree):
    """Underscore names that a module uses and does not define. A subclass may use its base's."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and not is_self(node.value):
            used.add(node.attr)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            defined.add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("maintmodels"):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            used.add(str(getattr(node.args[1], "value", "")))
    private = {name for name in used if name.startswith("_") and not name.startswith("__")}
    return sorted(private - defined - FOREIGN)


def test_the_checks_find_what_they_look_for():
    modules = {
        "p.a": ast.parse("def f():\n    from p import b"),
        "p.b": ast.parse("if TYPE_CHECKING:\n    from p.a import f"),
    }
    assert [sorted(cycle) for cycle in cycles(modules)] == [["p.a", "p.b"]]
    source = "from maintmodels.a import _f\nx._y, self._z, getattr(x, '_w')\n_own = x._own"
    assert borrowed_names(ast.parse(source)) == ["_f", "_w", "_y"]


def test_no_modules_import_each_other_in_a_circle():
    assert cycles(MODULES) == []


def test_no_module_uses_the_underscore_names_of_another():
    borrowed = {name: found for name, tree in MODULES.items() if (found := borrowed_names(tree))}
    assert not borrowed, "\n".join(f"{name}: {found}" for name, found in borrowed.items())
