"""The manual's shell examples run as they are written, and its links lead somewhere.

A page's blocks run in order, in a folder that holds what the page takes for granted. The output of
a `console` block must match, but for its numbers. The library's page has a test of its own.
"""

import os
import random
import re
import shlex
import subprocess
from pathlib import Path

import pytest

import fusefs
from fusefs.control import unmount
from fusefs.host import mount_table
from tests.cli.running import COMMAND, TIMEOUT_SECONDS, run_cli
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.storage.pages.backends.s3.conftest import point_at, server  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}

# The scripts have their own checks, tests/trial runs `run`, and the bucket here is on loopback.
NOT_RUN = re.compile(r"^scripts/|^fusefs run |AWS_|https?://")

MOUNTED = "fusefs mount --create work.img work; echo 1 > work/file"
PROJECT = """
    mkdir project; echo text > project/README.md
    git -C project init -q; git -C project add .
    git -C project -c user.name=Test -c user.email=test@example.invalid commit -qm First
"""
GIVEN = {
    "README.md": f"fusefs mount --create work.img work; {PROJECT} tar czf data.tar.gz project",
    "usage.md": PROJECT,
    "snapshots.md": f"{MOUNTED}; mkdir work/src; echo 1 > work/disk.raw",
    "merging.md": MOUNTED,
    "many-writers.md": f"{MOUNTED}; mkdir mine",
    "forks.md": "fusefs mkfs work.img",
    "history.md": f"""
        {MOUNTED}; head -c 4300 /dev/zero > work/notes.md
        fusefs snapshot create work --automatic; sleep 1
        : > work/notes.md; fusefs snapshot create work --automatic
    """,
    "transfer.md": f"""
        {PROJECT}
        fusefs mkfs work.img; fusefs import work.img project /src
        fusefs snapshot create work.img monday; fusefs export work.img rootfs.tar.zst
    """,
    "backup.md": "fusefs mkfs work.img; mkdir host/backups",
    "replication.md": "fusefs mkfs work.img",
    "s3.md": "mkdir work view",
    "readers.md": "mkdir -p set data/train; fusefs mkfs s3://data/set --from data",
}


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


def examples(page):
    """Each command, and what it prints if the page says."""
    for language, text in blocks(page, "sh|console"):
        if language == "sh":
            yield from ((line, None) for line in text.splitlines() if line)
        else:
            yield from re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", text, re.M)
    if page == "README.md":
        table = re.search(r"^\| To \| Run \|\n(?:\|.*\n)+", PAGES[page].read_text(), re.M)[0]
        for code in re.findall(r"\| `(.*)` \|$", table.replace(r"\|", "|"), re.M):
            if code.startswith("with "):
                code = shlex.join([COMMAND[0], "-c", f"import fusefs\n{code}"])
            yield code, None


def runnable(page):
    lines = [] if page in ("trials.md", "steps.md") else examples(page)
    return [(line, output) for line, output in lines if not NOT_RUN.search(line)]


def without_numbers(text):
    return re.sub(r"[-+]?\d+", "0", text)


def unmount_all_in(folder):
    for entry in mount_table.entries():
        if entry.path.startswith(f"{folder}/"):
            unmount.unmount(entry.path)


@pytest.fixture
def shell(mounts, server, tmp_path):  # noqa: F811
    """`ssh HOST` runs its command in another folder."""
    home = tmp_path / "home"
    (home / "host").mkdir(parents=True)
    path = f"{home}/bin:{os.environ['PATH']}"
    (home / "bin").mkdir()
    programs = {"fusefs": f'exec {shlex.join(COMMAND)} "$@"', "ssh": 'cd ~/"$1"; shift; eval "$*"'}
    for name, text in programs.items():
        (home / "bin" / name).write_text(f"#!/bin/sh -e\n{text}\n")
        (home / "bin" / name).chmod(0o755)

    def run(script):
        done = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            cwd=home,
            env=os.environ | {"HOME": str(home), "PATH": path, **run.environment},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=TIMEOUT_SECONDS,
        )
        assert done.returncode in run.codes, (script, done.stdout)
        return done.stdout

    run.home, run.environment, run.codes = home, {}, {0}
    yield run
    unmount_all_in(home)


def damage_a_file(image):
    data = random.Random(0).randbytes(140_000)
    with fusefs.open(image, create=True) as fs:
        (fs.root / "docs").mkdir()
        (fs.root / "docs/big").write_bytes(data)
    image.write_bytes(image.read_bytes().replace(data[:64], bytes(64)))


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)])
def test_the_examples_run(page, shell):
    shell(GIVEN.get(page, ""))
    if page == "repair.md":
        damage_a_file(shell.home / "work.img")
        shell.codes.add(1)
    for line, expected in runnable(page):
        if "--encrypt" in line:
            shell.environment["FUSEFS_PASSPHRASE"] = "in place of the prompt"
        printed = shell(line.replace("/var/tmp/", "$HOME/"))
        assert expected is None or without_numbers(printed) == without_numbers(expected), line
    unmount_all_in(shell.home)
    for image in shell.home.rglob("*.img"):
        run_cli("fsck", image, env=shell.environment)


def test_the_fstab_lines_and_the_service_mount(run_isolated):  # noqa: F811
    ((_, lines),), ((_, unit),) = blocks("usage.md", "fstab"), blocks("usage.md", "ini")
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
    for target, anchor in re.findall(r"\]\(([^#):]*)#?([^):]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    listed = PAGES["README.md"].read_text().partition("## Docs")[2]
    assert set(re.findall(r"\(docs/(.*?)\)", listed)) == set(PAGES) - {"README.md"}
