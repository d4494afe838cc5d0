"""The borders between the folders, as docs/architecture.md states them."""

import ast
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import qshift

PACKAGE = Path(qshift.__file__).parent
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
FACES = {"__init__", "_expectation", "_state", "_plan", "plot", "statistics", "interop", "_optimize"}

_PLANNING = {"_operators", "_circuit", "_rules"}
_RUNNING = {*_PLANNING, "_simulator", "_devices", "_measurement"}
_PIPELINE = {*_RUNNING, "_estimate", "_adjoint", "_journal", "_jobs", "_error_bars", "_shots"}
MAY_IMPORT = {  # Besides _common.
    **{folder: set() for folder in ("_common", "_estimate", "_operators", "_devices")},
    "_circuit": {"_operators"},
    "_rules": {"_operators", "_circuit"},
    "_simulator": {"_operators", "_circuit"},
    "_adjoint": {*_PLANNING, "_simulator"},
    "_measurement": _RUNNING,
    "_journal": {"_devices"},
    "_legacy": {"_devices", "_journal"},
    "_jobs": {"_devices", "_measurement", "_journal", "_legacy"},
    "_error_bars": {"_estimate", "_rules", "_devices", "_measurement", "_jobs"},
    "_shots": {"_rules", "_measurement", "_jobs", "_error_bars"},
    "_pipeline": _PIPELINE,
    "_mitigation": {*_PIPELINE, "_pipeline"},
    "_quantities": {*_PIPELINE, "_pipeline", "_mitigation"},
}


@cache
def imports():
    """Every import within the package, lazy ones too: the parts of the names of the two modules."""
    return [
        (path.with_suffix("").parts, (*path.parts[: -node.level], *(node.module or node.names[0].name).split(".")))
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level
    ]


def test_the_top_level_holds_only_the_public_faces_and_the_subjects():
    assert {path.with_suffix("").parts[0] for path in TREES} == FACES | set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_subject_imports_only_those_that_it_stands_on(folder):
    assert {imported[0] for own, imported in imports() if own[0] == folder} <= {folder, "_common", *MAY_IMPORT[folder]}


def test_no_files_import_each_other():
    graph = TopologicalSorter()
    for own, imported in imports():
        graph.add(own, imported)
    assert len(list(graph.static_order())) > 100


def test_the_past_is_reached_from_one_place():
    assert {own for own, imported in imports() if imported[0] == "_legacy" != own[0]} == {("_jobs", "options")}
    assert not [path for path, tree in TREES.items() if "edition" in ast.unparse(tree).lower()]


def test_tensor_networks_are_reached_only_where_an_engine_is_chosen():
    users = {own for own, imported in imports() if "tensor_networks" in imported and "tensor_networks" not in own}
    simulator = {("_simulator", "estimator"), ("_simulator", "sampler"), ("_simulator", "engines", "noisy")}
    adjoint = {("_adjoint", name) for name in ("outputs", "overlaps", "network_space", "deep_ladders")}
    assert users == simulator | adjoint


def test_only_the_devices_know_the_kinds_of_primitive():
    assert {own[0] for own, imported in imports() if "vendors" in imported} == {"_devices", "_legacy"}
    for path, tree in TREES.items():
        if path.parts[0] not in ("_devices", "_legacy", "_simulator"):
            modules = [node.module or "" for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            assert not [name for name in modules if name.startswith(("qiskit_aer", "qiskit_ibm_runtime"))], path
            assert "device.name" not in ast.unparse(tree), path


def test_no_two_classes_share_a_name():
    """The drop-ins bear the names of the classes that they replace. A class with an underscore stays in its file."""
    trees = (tree for path, tree in TREES.items() if path != Path("interop/machine_learning.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not name.startswith("_")]


def test_no_file_reaches_for_a_private_name_of_another():
    def foreign(tree):
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        names = {node.attr for node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")}
        return names - own - {"_replace", "_asdict", "_fields", "_getframe"}  # Documented, despite the underscore.

    found = {str(path): foreign(tree) for path, tree in TREES.items() if path.parts[0] != "_devices"}
    assert not {path: names for path, names in found.items() if names}


def test_the_tests_mirror_the_source():
    folders = {path.parent.name for path in (PACKAGE.parent / "tests").glob("*/test_*.py")}
    assert folders - {"package"} <= {name.lstrip("_") for name in FACES | set(MAY_IMPORT)}
