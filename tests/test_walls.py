"""No package reaches into another, and every circle of imports is named."""

import ast
import re
from pathlib import Path

import networkx as nx

SOURCE = Path(__file__).parent.parent / "src"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in SOURCE.rglob("*.py")
}
# These import, inside their functions, modules that import them.
DEFERRING = {
    "sheafops.operators._operator",  # An operator's conveniences are built from its subclasses.
    "sheafops.sheaves._sheaf",  # Sheaf.dual.
}
NAMED_TUPLE = {"_asdict", "_fields", "_replace"}


def package(module):
    return module.split(".")[1] if "." in module else ""


def imports(nodes):
    """The module that each imported name comes from, and the name."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield (inner, "") if inner in TREES else (node.module, alias.name)


def test_other_packages_are_entered_by_their_doors():
    breaches = [
        (module, source, name)
        for module, tree in TREES.items()
        for source, name in imports(ast.walk(tree))
        if package(module) and package(source) not in (package(module), "_base", "")
        if name.startswith("_") or not re.fullmatch(r"sheafops\.\w+(\.internal)?", source)
    ]
    assert breaches == []


def declared(tree):
    """The attributes that a module's classes declare, or assign to themselves."""
    for cls in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for item in cls.body:
            yield getattr(item, "name", None) or getattr(getattr(item, "target", None), "id", None)
        for node in ast.walk(cls):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr


def test_private_attributes_stay_in_their_package():
    own = {(package(module), name) for module, tree in TREES.items() for name in declared(tree)}
    breaches = {
        (module, node.attr)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
        if node.attr not in NAMED_TUPLE and (package(module), node.attr) not in own
    }
    assert breaches == set()


def test_there_is_no_unnamed_import_circle():
    graph = nx.DiGraph(
        (module, source)
        for module, tree in TREES.items()
        for source, _ in imports(tree.body if module in DEFERRING else ast.walk(tree))
    )
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


def test_few_annotations_are_any():
    text = "".join(path.read_text("utf-8") for path in SOURCE.rglob("*.py"))
    assert 1000 * len(re.findall(r"\bAny\b", text)) / text.count("\n") <= 14
