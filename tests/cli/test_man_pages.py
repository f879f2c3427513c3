"""The man pages and the manual say what `fusefs help` says."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from fusefs.cli.command_list import NAMES, build_parser
from scripts.reference import MANUAL_PAGE, man_pages, manual_page, topics
from tests.mount.mounts import unavailable

ROOT = Path(__file__).parents[2]
FRAME = re.compile(r"^(usage: .*|\w+:|`fusefs help .* describes an action.)$", re.MULTILINE)


def words(text):
    return set(re.findall(r"-*\w+", text))


@pytest.fixture(scope="module")
def shown():
    if not shutil.which("groff"):
        unavailable("groff is not installed")
    command = ["groff", "-man", "-Tutf8", "-ww", "-P-cbou", "-rLL=400n"]
    texts = {}
    for name, page in man_pages("1.2.3"):
        done = subprocess.run(command, input=page, capture_output=True, encoding="utf-8")
        assert (done.returncode, done.stderr) == (0, ""), name
        texts[name] = done.stdout
    return texts


def test_every_word_of_the_help_is_in_the_page(shown):
    for name, parser in build_parser(NAMES).subcommands.items():
        if name != "umount":
            assert f"fusefs-{name}(1)" in shown["fusefs.1"]
            for each in (parser, *parser.subcommands.values()):
                said = words(FRAME.sub("", each.format_help(with_details=True)))
                assert said <= words(shown[f"fusefs-{name}.1"]), each.prog
    assert "write a comma as \\, and" in shown["fusefs-mount.1"]


@pytest.mark.parametrize("columns", ["40", "200"])
def test_the_manual_has_todays_text(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    is_fresh = MANUAL_PAGE.read_text(encoding="utf-8") == manual_page()
    assert is_fresh, "run `.venv/bin/python scripts/reference.py`, and commit the page"


def test_help_fits_a_narrow_window_and_has_every_flag(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    top = build_parser(NAMES)
    assert len(top.format_help().splitlines()) < 24
    for parser in top.subcommands.values():
        for each in (parser, *parser.subcommands.values()):
            _, *lines = each.format_help().splitlines()
            assert len(lines) <= 40 and max(map(len, lines)) <= 80, each.prog
            flags = set(each._option_string_actions) - {"-h", "--help", "--serve"}
            assert flags <= set(re.findall(r"-[\w-]+", " ".join(lines))), each.prog


def test_all_the_details_belong_to_a_command_or_an_action():
    shown = {topic.name for found in topics().values() for topic in found if topic.details}
    for file in (ROOT / "fusefs/cli/details").iterdir():
        actions = re.findall(r"^## (.*)", file.read_text(), re.MULTILINE)
        assert {f"fusefs {file.stem} {action}".strip() for action in ["", *actions]} <= shown


def test_making_them_needs_only_what_a_build_installs():
    script = """if True:
        import sys
        before = set(sys.modules)
        from scripts.reference import man_pages
        list(man_pages("1"))
        print(*{name.partition(".")[0] for name in sys.modules.keys() - before})
    """
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    requires = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    installed = {each.partition(">")[0].replace("-", "_") for each in requires}
    assert set(loaded) - sys.stdlib_module_names - installed == {"fusefs", "scripts"}
