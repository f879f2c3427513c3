"""What the import contract cannot see."""

import ast
import os
import re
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


def files_with(pattern):
    package = Path(fusefs.__file__).parent
    return {
        os.path.relpath(os.path.join(folder, name), package)
        for folder, _, names in os.walk(package, followlinks=True)
        for name in names
        if name.endswith(".py") and re.search(pattern, Path(folder, name).read_text())
    }


def test_there_is_one_loader_of_libc_and_one_reader_of_the_mount_table():
    assert files_with(r"CDLL|cdll|PyDLL") == {"host/libc.py"}
    assert files_with(r"/(mountinfo|mounts|mtab)\"|disk_partitions") == {"host/mount_table.py"}


def test_only_host_reads_proc_or_enters_a_namespace():
    found = files_with(r"[\"']/proc\b|\b(unshare|setns)\(")
    assert {path for path in found if not path.startswith("host/")} == {
        "storage/pages/backends/file.py",  # It tells the user how to save a deleted image.
        "transfer/archive_names.py",  # It knows a pipe by the name that the shell gave.
    }


def test_a_program_may_have_a_module_named_storage(tmp_path):
    (tmp_path / "storage.py").write_text("OWN = True")
    (tmp_path / "program.py").write_text(
        "import storage, fusefs\nfusefs.open('a.img', create=True).close()\nassert storage.OWN"
    )
    subprocess.run([sys.executable, "program.py"], cwd=tmp_path, check=True)


def test_no_test_file_imports_another():
    imported = re.compile(
        r"^ *(from tests\S* import .*\btest_|(from|import) tests\S*\.test_)", re.M
    )
    tests = Path(__file__).parent.rglob("*.py")
    assert not [path for path in tests if imported.search(path.read_text())]
