"""The man pages say what `--help` says."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from fusefs.cli.command_list import NAMES, build_parser
from scripts.man_pages import pages
from tests.mount.mounts import unavailable

ROOT = Path(__file__).parents[2]
HEADINGS = {"usage", "positional", "arguments", "options", "ACTION"}
HELP_OPTION = re.compile(r"^  (-h, )?--help .*", re.MULTILINE)


def words(text):
    return set(re.findall(r"-*\w+", text))


@pytest.fixture(scope="module")
def shown():
    if not shutil.which("groff"):
        unavailable("groff is not installed")
    command = ["groff", "-man", "-Tutf8", "-ww", "-P-cbou", "-rLL=400n"]
    texts = {}
    for name, page in pages("1.2.3"):
        done = subprocess.run(command, input=page, capture_output=True, encoding="utf-8")
        assert (done.returncode, done.stderr) == (0, ""), name
        texts[name] = done.stdout
    return texts


def test_every_word_of_the_help_is_in_the_page(shown, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    for name, parser in build_parser(NAMES).subcommands.items():
        if name != "umount":
            assert f"fusefs-{name}(1)" in shown["fusefs.1"]
            for each in (parser, *parser.subcommands.values()):
                said = words(HELP_OPTION.sub("", each.format_help())) - HEADINGS
                assert said <= words(shown[f"fusefs-{name}.1"]), each.prog
    assert "in which \\, stands for a comma" in shown["fusefs-mount.1"]


def test_making_them_needs_only_what_a_build_installs():
    script = """if True:
        import sys
        before = set(sys.modules)
        from scripts.man_pages import pages
        list(pages("1"))
        print(*{name.partition(".")[0] for name in sys.modules.keys() - before})
    """
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    requires = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    installed = {each.partition(">")[0].replace("-", "_") for each in requires}
    assert set(loaded) - sys.stdlib_module_names - installed == {"fusefs", "scripts"}
