"""What the import contract cannot see."""

import ast
import subprocess
import sys
from pathlib import Path

import fusefs


def test_nothing_above_the_store_reaches_into_its_layers():
    package = Path(fusefs.__file__).parent
    paths = [
        path for path in package.rglob("*.py") if "storage" not in path.relative_to(package).parts
    ]
    assert len(paths) > 100
    assert not [
        f"{path}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in ("layers", "account", "reclaimer")
    ]


def test_a_program_may_have_a_module_named_storage(tmp_path):
    (tmp_path / "storage.py").write_text("OWN = True")
    (tmp_path / "program.py").write_text(
        "import storage, fusefs\nfusefs.open('a.img', create=True).close()\nassert storage.OWN"
    )
    subprocess.run([sys.executable, "program.py"], cwd=tmp_path, check=True)
