"""Imports point only down the layers of docs/architecture.md, and never in a circle."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import xlidar
from xlidar.models import MODELS

ROOT = Path(xlidar.__file__).parent
LAYERS = [
    {"cli"},
    {"accessor"},
    {"fit"},
    {"plot", "report"},
    {"evaluate", "datasets"},
    {"lidar"},
    {"io"},
    {"predict"},
    {"fitting"},
    {"cube"},
    {"geo"},
    {"models"},
    {"inference", "kernels"},
    {"workers", "scheduler_notes"},
    {"doubts", "errors", "extras", "limits", "options", "sentinels", "threads", "version"},
]
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}
MODEL_FOLDERS = tuple(f"xlidar.models.{name}" for name in MODELS)
# The joint model's own public names. Its processes are also exported by xlidar/__init__.py.
JOINT_BY_NATURE = {
    "xlidar.accessor",  # the type and the default of `process=`
    "xlidar.datasets.simulation",  # `simulate`
    "xlidar.evaluate.joint_likelihood",
    "xlidar.io.migrations",  # format 1 had no other model
}


@cache
def imports():
    """The modules of xlidar that each one imports."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }
    del paths["xlidar"]
    found = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {each if each in paths else node.module for each in named}
            elif isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
    return {module: others & set(paths) for module, others in found.items()}


def test_imports_point_down():
    upward = [
        (module, other)
        for module, others in imports().items()
        for other in others
        if DEPTH[other.split(".")[1]] < DEPTH[module.split(".")[1]]
    ]
    assert upward == []


def test_there_are_no_cycles():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_a_model_is_reached_only_through_the_contract():
    reaching = {
        (module, folder)
        for module, others in imports().items()
        for folder in MODEL_FOLDERS
        if module != "xlidar.models" and not module.startswith(folder)
        if any(other.startswith(folder) for other in others)
    }
    assert reaching == {(module, "xlidar.models.joint") for module in JOINT_BY_NATURE}
