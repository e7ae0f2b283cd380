"""Imports run one way: down the table in `docs/architecture.md`, and never in a circle."""

import ast
import graphlib
import importlib.util
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.glob("dbcg_torch/**/*.py")
}


def imports():
    """Pairs of modules. Imports inside functions and for type checking count too."""
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                base = tuple(
                    importlib.util.resolve_name(relative, ".".join(module[:-1])).split(".")
                )
                for target in [(*base, alias.name) for alias in node.names] + [base]:
                    if target in MODULES:
                        yield module, target


def test_no_files_or_folders_import_each_other_in_a_circle():
    needs = defaultdict(set)
    for module, target in imports():
        depth = next(n for n, (a, b) in enumerate(zip(module, target, strict=False), 1) if a != b)
        needs[module[:depth]].add(target[:depth])
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(MODULES) / 2


def test_a_folder_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    names = [re.findall(r"`(\w+)(?:/|\.py)`", row) for row in rows]
    level = {name: number for number, row in enumerate(names) for name in row}
    level |= dict.fromkeys(("__init__", "__main__"), len(rows))
    assert [pair for pair in imports() if level[pair[0][1]] < level[pair[1][1]]] == []
