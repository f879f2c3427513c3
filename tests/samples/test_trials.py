"""Stored trials keep opening. The sample is a home folder, with a project and its trials' state.

It is an image, so that the project has its old inode numbers and times, by which it is known.
"""

import json
import os
import subprocess
import sys

from tests.cli.running import TIMEOUT_SECONDS
from tests.mount.mounts import unavailable
from tests.releases import PROJECT
from tests.samples import documented_reader
from tests.samples.manifests import assert_clean, sample

HOME = "/srv"  # Where it was. A lazy trial rests on its folder's path.

# One process gives every command. The discarded trial would be too old by now.
_GIVE = """
import contextlib, io, json, sys
from fusefs.cli import main
from fusefs.trial.state import ledger
ledger.DISCARDED_DAYS = 100_000
replies = []
for line in sys.argv[1:]:
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())) as output:
        code = main(["trial", *line.split(), "-C", "/srv/project"])
        output.flush()
        replies.append([code, output.buffer.getvalue().decode()])
print(json.dumps(replies))
"""


def give(home, *lines):
    """Run `fusefs trial` commands with the folder at HOME. Return each one's code and output."""
    private = ["unshare", "--mount", *["--map-root-user"] * bool(os.geteuid())]
    if subprocess.run([*private, "test", "-d", HOME], capture_output=True).returncode:
        unavailable(f"there is no private mount namespace with a {HOME}")
    script = f'mount --bind "$0" {HOME} && exec "$@"'
    done = subprocess.run(
        [*private, "sh", "-c", script, home, sys.executable, "-c", _GIVE, *lines],
        cwd=PROJECT,
        env={**os.environ, "HOME": HOME, "XDG_STATE_HOME": f"{HOME}/.local/state"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=3 * TIMEOUT_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    print(done.stderr)
    return [tuple(reply) for reply in json.loads(done.stdout)]


def texts(folder):
    files = documented_reader.host_files(bytes(folder))
    return {os.fsdecode(path[1:]): data.decode() for path, data in files.items() if data}


def test_each_kind_of_trial_is_read_by_the_page_and_then_reviewed_and_kept(mounts, tmp_path):
    (tmp_path / "home.img").write_bytes(sample("home.img"))
    home = mounts.mount(tmp_path / "home.img", "-o", f"uid={os.geteuid()},gid={os.getegid()}").path
    [stored] = home.glob(".local/state/fusefs/trials/*/image")
    start = texts(home / "project")
    lazy = {
        name: text for name, text in start.items() if name in ("kept", "link", "shared", "text")
    }
    lazy |= {"arrived": "moved\n", "renamed/a": "a\nlazy\n", "renamed/b": "b\n", "lazy": "lazy\n"}

    image, shown = documented_reader.Image(stored.read_bytes()), {}
    for top, tree in image.trees().items():
        if top.startswith(b"/.branches/") and (base := image.lazy_base(tree)):
            folder = image.shown_folder(base)
            files = image.lazy_files(tree, folder, bytes(home) + folder[len(HOME) :])
            shown[folder] = {path[1:].decode(): data for path, data in files.items() if data}
    assert shown[b"/srv/project"] == {name: text.encode() for name, text in lazy.items()}
    assert shown[b"/srv"]["profile"] == b"profile\nguarded\n"
    assert shown[b"/srv"]["private/key"] == b"key\n"

    expected = {
        "diff plain": (0, "A\tplain\nM\ttext\n"),
        "diff steps --since good": (0, "A\tjunk\nM\tsteps\n"),
        "diff lazy --since first": (0, "A\tlazy\n"),
        "keep unsettled": (1, ""),
        "rollback steps --to good": (0, "before-rollback-1\n"),
        "recover discarded": (0, ""),
        **{f"keep {name}": (0, "") for name in ("lazy", "plain", "steps", "discarded")},
        "keep guarded --outside": (0, ""),
    }
    (_, listed), (_, steps), *replies = give(home, "list --json", "log steps --json", *expected)
    codes = {trial["name"]: trial["exit_status"] for trial in json.loads(listed)}
    assert codes == {"plain": 3, "steps": 0, "unsettled": 0, "lazy": 0, "guarded": 0}
    assert [step["label"] for step in json.loads(steps)] == ["good", "1"]
    assert dict(zip(expected, replies, strict=True)) == expected
    added = {name: f"{name}\n" for name in ("plain", "discarded", "guarded")}
    text = start["text"].replace("1", "plain")
    assert texts(home / "project") == lazy | added | {"steps": "good\n", "text": text}
    assert (home / "profile").read_text() == "profile\nguarded\n"

    assert [code for code, _ in give(home, *["undo"] * 6)] == [0] * 6
    assert texts(home / "project") | {"kept": "kept\n"} == start
    assert not (home / "project/kept").exists()
    assert (home / "profile").read_text() == "profile\n"
    assert_clean(stored)
