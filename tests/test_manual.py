"""The manual's examples run as they are written, and its links lead somewhere.

A page's `sh`, `console` and `python` blocks run in order, in one scratch home.

- A `console` command must exit with 0, or with N if it ends in `# exits with N`. Its output must
  match but for numbers and spacing, and `...` matches anything. A question is given the answer that
  the page shows after it.
- The pages that teach run on a terminal. The others write to a pipe, unless a question is asked.
- A `python` block whose first line is `# NAME.py` is saved under that name. Any other is run.
- Any bucket is a store on loopback, which also serves `~/www` as https://example.org. `ssh HOST`
  runs its command in `~/HOST`.
"""

import ast
import errno
import os
import re
import shlex
import tempfile
from pathlib import Path

import pytest

from fusefs.cli import main
from tests.manual.given import GIVEN
from tests.manual.shell import PASSPHRASE, QUESTION, Shell
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.storage.pages.backends.s3.conftest import point_at, server  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page.read_text()
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
}
TEACHING = ("README.md", "docs/learn/", "docs/guides/")

NOT_RUN = (
    "scripts/",  # They have checks of their own.
    "sudo apt ",  # These install packages.
    "conda install ",
    "pip install ",
    "pipx install ",
    "export AWS_",  # The tests point these at loopback.
)


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", PAGES[page], re.S | re.M)


def examples(page):
    """Each script, and what it prints if the page says."""
    for language, text in blocks(page, "sh|console|python"):
        if language == "console":
            pairs = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", text, re.M)
            yield from (pair for pair in pairs if not pair[0].startswith(NOT_RUN))
        elif language == "sh":
            if lines := [line for line in text.splitlines() if not line.startswith(NOT_RUN)]:
                yield "\n".join(lines), None
        else:
            named = re.match(r"# (\S+\.py)\n", text)
            if not named and not page.startswith(TEACHING):
                text = f"import fusefs\n{text}"
            save = f"printf %s {shlex.quote(text)} >"
            yield f"{save} {named[1]}" if named else f"{save} ~/x.py; python3 ~/x.py", None


def pattern(expected):
    words = r"\s+".join(map(re.escape, expected.split()))
    words = re.sub(r"(?:\\s\+)?(?:\\\.){3}(?:\\s\+)?", ".*", words)
    return re.compile(words, re.S)


def without_numbers(text):
    return re.sub(r"\d+(?:[-.]\d+)*", "0", text).strip()


@pytest.fixture
def shell(mounts, server):  # noqa: F811
    def publish(request):
        if request.path.startswith("/www/") and (file := made.home / request.path[1:]).exists():
            server.objects[request.key] = file.read_bytes()

    server.answer = publish
    # A guarded run drops what is written to /tmp, so a home does not belong there.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as top:
        made = Shell(Path(top).resolve(), f"http://127.0.0.1:{server.port}/www")
        yield made
        made.unmount_all()


@pytest.mark.sweep(sample=4)
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))])
def test_the_examples_run(page, shell, monkeypatch):
    shell.run(GIVEN.get(page, ""))
    for script, expected in examples(page):
        code = re.search(r"# exits with (\d+)$", script)
        answers = re.findall(rf"(?:{QUESTION}) (\w+)$", expected or "", re.M)
        terminal = page.startswith(TEACHING) or expected is None or bool(answers)
        printed = shell.run(
            script, code=int(code[1]) if code else 0, terminal=terminal, answers=answers
        )
        print(f"$ {script}\n{printed}", end="")
        if expected is not None:
            is_same = pattern(without_numbers(expected)).fullmatch(without_numbers(printed))
            assert is_same, f"$ {script}\n{printed}"
    shell.unmount_all()
    monkeypatch.setenv("XDG_STATE_HOME", str(shell.home / ".local/state"))
    for image in shell.home.rglob("*.img"):
        passfile = image.with_suffix(".pass")
        monkeypatch.setenv(
            "FUSEFS_PASSPHRASE", passfile.read_text() if passfile.exists() else PASSPHRASE
        )
        assert main(["fsck", str(image)]) == 0, image


def test_only_pages_of_reference_are_given_anything():
    assert [page for page in GIVEN if page not in PAGES or page.startswith(TEACHING)] == []


def test_the_fstab_lines_and_the_service_mount(run_isolated):  # noqa: F811
    page = next(page for page in PAGES if blocks(page, "fstab"))
    ((_, lines),), ((_, unit),) = blocks(page, "fstab"), blocks(page, "ini")
    start = re.search(r"^ExecStart=\S+ (.*)", unit, re.M)[1].replace("%h", "$HOME")
    lines = re.sub(r"/(srv|mnt|etc)/", "$PWD/", lines)
    output = run_isolated(f"""
        mount -t tmpfs tmpfs /usr/local/sbin
        printf '#!/bin/sh\\nexec %s "$@"\\n' "$FUSEFS" > /usr/local/sbin/fusefs
        chmod 755 /usr/local/sbin/fusefs
        echo "{lines}" > fstab; echo sesame > fusefs.pass; mkdir work secret
        $FUSEFS mkfs work.img; $FUSEFS mkfs secret.img --encrypt --passfile fusefs.pass
        mount -T fstab -a; mount -T fstab "$PWD/secret"
        echo plain > work/file; echo hidden > secret/file
        $FUSEFS unmount work; $FUSEFS unmount secret
        $FUSEFS {start}
        cat work/file; $FUSEFS cat secret.img file --passfile fusefs.pass
        $FUSEFS unmount work
    """)
    assert output == "plain\nhidden\n"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^#):]*)#?([^):]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\((docs/.*?)\)", PAGES["README.md"].partition("## Docs")[2])
    assert [page for page in PAGES if not page.startswith(("README.md", *listed))] == []


def test_each_message_that_troubleshooting_quotes_is_still_given():
    said = [os.strerror(number) for number in errno.errorcode]
    for file in (*ROOT.glob("fusefs/**/*.py"), *ROOT.glob("storage/**/*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = None  # A docstring is no message.
            elif isinstance(node, ast.JoinedStr):
                said.append(
                    "".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values)
                )
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                said.append(node.value)
    quoted = re.findall(r"^> (.*)", PAGES["docs/guides/troubleshooting.md"], re.M)
    assert quoted
    assert [message for message in quoted if message not in "\n".join(said)] == []


def test_no_block_escapes_by_the_name_of_its_language():
    named = {name for text in PAGES.values() for name in re.findall(r"^ *```(\w+)", text, re.M)}
    assert named <= {"sh", "console", "python", "fstab", "ini", "text"}


def test_the_manual_stays_short():
    """The format pages and the generated page of commands do not count."""
    exempt = ("docs/formats/", "docs/reference/commands.md")
    words = {page: len(text.split()) for page, text in PAGES.items() if not page.startswith(exempt)}
    assert sum(words.values()) <= 26_000, words
