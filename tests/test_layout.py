"""The shape of the package: which way imports run, and what is public."""

import ast
import inspect
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import nbformat
import pytest

import cpcal_helpers

PACKAGE = Path(cpcal_helpers.__file__).parent
WINGS = "common method crystal laboratory"
# What each part may import besides itself. Those that are not listed stand above the study.
MAY_IMPORT = {
    "common": "",
    "method": "common",
    "crystal": "common",
    "crystal.geometry": "common",
    "laboratory": "common crystal.geometry",
    "study": f"{WINGS} legacy.results",
}
PUBLIC = ["cpcal_helpers", *(f"cpcal_helpers.{n}" for n in ("notebook", "plots", "reproduction"))]


def import_graph(package):
    """All imports of each module: those within functions, and those for types alone."""
    paths = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {each.name for each in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                named = (f"{node.module}.{each.name}" for each in node.names)
                graph[module] |= {n if n in paths else node.module for n in named} & paths.keys()
    return graph


def is_within(module, part):
    return f"{module}.".startswith(f"cpcal_helpers.{part}.")


def crossings(package):
    return {
        (module, imported)
        for module, imports in import_graph(package).items()
        for part, others in MAY_IMPORT.items()
        if is_within(module, part)
        for imported in imports
        if not any(is_within(imported, each) for each in [part, *others.split()])
    }


def test_the_wings_do_not_import_each_other():
    assert not crossings(PACKAGE)


@pytest.mark.parametrize(
    ("module", "planted"),
    [
        ("method.inference.problem", "from cpcal_helpers.crystal.solver.solve import solve"),
        ("method.runs.store", "def later():\n    from cpcal_helpers import Study"),
        ("crystal.solver.load", "import cpcal_helpers.method.inference.priors"),
        ("crystal.geometry.cell", "from cpcal_helpers.crystal.materials import elasticity"),
        ("laboratory.readers.text", "from cpcal_helpers.crystal.solver import load"),
        ("common.errors", "from cpcal_helpers import study"),
    ],
)
def test_a_planted_import_is_found(module, planted, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=ignored)
    with copy.joinpath(*module.split(".")).with_suffix(".py").open("a", encoding="utf-8") as file:
        file.write(f"\n{planted}\n")
    assert {importer for importer, _ in crossings(copy)} == {f"cpcal_helpers.{module}"}


def test_there_is_no_circle():
    graph = import_graph(PACKAGE)
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


@pytest.mark.parametrize(
    ("wing", "others"),
    [
        ("method", "crystal laboratory study"),
        ("crystal", "method laboratory study"),
        ("laboratory", "method crystal.materials crystal.solver study"),
    ],
)
def test_the_example_of_a_wing_loads_no_other(wing, others, tmp_path):
    page = (PACKAGE.parent / "docs" / "wings.md").read_text(encoding="utf-8")
    section = page.partition(f"## The {wing} wing")[2]
    code, printed = re.search(r"(?s)```python\n(.*?)```.*?```text\n(.*?)\n```", section).groups()
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    *lines, modules = run.stdout.splitlines()
    assert "\n".join(lines) == printed
    assert any(is_within(module, wing) for module in modules.split())
    assert not [m for m in modules.split() for part in others.split() if is_within(m, part)]


@pytest.mark.parametrize("home", PUBLIC)
def test_public_names_exist_and_are_documented(home):
    module = import_module(home)
    for name in module.__all__:
        thing = getattr(module, name)
        assert inspect.getdoc(thing), name
        if home == "cpcal_helpers" and not name.endswith("Error"):
            assert ">>>" in thing.__doc__, name


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.parent.glob("notebooks/*.ipynb")), ids=lambda p: p.stem
)
def test_notebooks_import_public_names_alone(path):
    code = "\n".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cpcal_helpers"):
            assert node.module in PUBLIC
            names = {each.name for each in node.names if f"{node.module}.{each.name}" not in PUBLIC}
            assert names <= set(import_module(node.module).__all__)
