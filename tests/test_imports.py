"""Imports go one way. Late and typing-only ones count."""

import ast
import graphlib
import subprocess
import sys

import pytest
from support import ROOT

# From the bottom up, as in docs/development.md.
LAYERS = [
    "common",
    "parallel",
    "deck",
    "system",
    "harmonic",
    "formats",
    "builders",
    "compiled",
    "models",
    "surrogate",
    "forces",
    "sampling",
    "methods",
    "storage",
    "analysis",
    "curves",
    "report",
    "driver",
    "api",
    "__init__",
    "cli",
    "__main__",
]
# Beyond that order: what a part must not import although it lies below.
BARRED = {"analysis": {"methods", "models", "forces"}, "curves": {"methods", "models", "forces"}}


def import_graph(package):
    """For each module, the modules of the package that it names anywhere."""
    files = {".".join(path.relative_to(package.parent).with_suffix("").parts): path for path in package.rglob("*.py")}
    graph = {}
    for module, path in files.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                named |= {(alias.name, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parent = module.split(".")[: -node.level] if node.level else []
                source = ".".join([*parent, *filter(None, [node.module])])
                named |= {(f"{source}.{alias.name}", source) for alias in node.names}
        candidates = ([each + end for each in pair for end in ("", ".__init__")] for pair in named)
        graph[module] = {next((each for each in names if each in files), None) for names in candidates} - {None, module}
    return graph


def faults(graph):
    found = []
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        found.append("circle: " + " -> ".join(error.args[1]))
    for module, imported in graph.items():
        ours = module.split(".")[1]
        for other in imported:
            theirs = other.split(".")[1]
            if LAYERS.index(theirs) > LAYERS.index(ours) or theirs in BARRED.get(ours, ()):
                found.append(f"upward: {module} -> {other}")
    return found


def test_no_import_runs_in_a_circle_or_upward():
    graph = import_graph(ROOT / "pimdhma")
    assert "pimdhma.methods.hmc.method" in graph["pimdhma.methods.start"]
    assert faults(graph) == []


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("def late():\n    from pkg.deck import b", "circle"),
        ("if TYPE_CHECKING:\n    from .b import Thing", "circle"),
        ("import pkg.storage.c", "upward"),
    ],
)
def test_the_check_finds_each_kind(tmp_path, text, fault):
    for name, content in {"deck/a": text, "deck/b": "from pkg.deck.a import x", "storage/c": ""}.items():
        (tmp_path / "pkg" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "pkg" / f"{name}.py").write_text(content)
    assert [each.partition(":")[0] for each in faults(import_graph(tmp_path / "pkg"))] == [fault]


def test_only_plans_read_the_deck_and_numba_stays_in_its_parts():
    graph = import_graph(ROOT / "pimdhma")
    readers = {module for module, imported in graph.items() if "pimdhma.deck.deck" in imported}
    assert {module.rpartition(".")[2] for module in readers if ".methods." in module} == {"plan", "choice"}
    methods = ROOT / "pimdhma" / "methods"
    for path in methods.rglob("*.py"):
        if path.name not in ("plan.py", "choice.py") and path != methods / "start.py":
            assert not any(getattr(node, "attr", "") == "deck" for node in ast.walk(ast.parse(path.read_bytes()))), path
    below = [module for module in graph if module.split(".")[1] in ("harmonic", "sampling", "analysis", "api")]
    script = (
        f"import sys, {', '.join(each.removesuffix('.__init__') for each in below)}; assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
