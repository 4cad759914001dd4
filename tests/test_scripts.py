"""CI runs no benchmark, so a move in grabi could break one unseen."""

import ast
import importlib.util
from pathlib import Path

SCRIPTS = Path(__file__).parents[1] / "scripts"


def test_what_the_scripts_import_from_grabi_exists():
    wanted = [
        (file.name, node.module, alias.name)
        for file in SCRIPTS.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "grabi"
        for alias in node.names
    ]
    assert len(wanted) > 20
    assert [(file, name) for file, module, name in wanted if not exists(module, name)] == []


def exists(module, name):
    parent = importlib.import_module(module)
    return hasattr(parent, name) or importlib.util.find_spec(f"{module}.{name}") is not None
