"""What programs and scripts may rely on, for good.

Removing, renaming or reordering fails, and so does making something required. So does a command,
flag, name or argument that is not listed here. Add each new one, and never take a line away.
"""

import argparse
import ast
import errno
import inspect
import json
import os
import re
import shlex
import signal
import subprocess
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import fusefs
from fusefs.cli import command_list, main
from fusefs.cli.command_list import build_parser
from fusefs.mount.daemon.options import Options, parse_options
from fusefs.storage.pages.backends.s3.options import BucketOptions
from tests import releases
from tests.cli.running import command_line, run_cli

# The library. A name without parentheses is an attribute, and `...` is any default.

NAMES = """open Volume Path Change ImageError ImageBusyError PassphraseError DamageError
    PageIO MemoryPageIO Version mounted ConflictError fork"""

OPEN = """open(image, *, create=False, readonly=False, passphrase=None, size=None, compress=True,
    dedup=False, cache=..., origin=None, wait=0, cache_dir=None)"""

MOUNTED = """mounted(image, *, dir=None, create=False, readonly=False, branch=None, snapshot=None,
    passphrase=None, wait=0)"""

FORK = "fork(origin, *, merge=False, branch=None, wait=3600.0, passphrase=None, folder=None)"

VOLUME = """
    root; closed; close(); sync(); transaction(); info(); compact(); resize(size); __enter__()
    snapshot(name=None, *, branch=None, if_changed=False, automatic=False)
    snapshots(); delete_snapshot(name, *more); rename_snapshot(old, new); snapshot_sizes()
    prune(*, keep=None, free=None, dry_run=False); set(**settings)
    log(path); restore(path, *more, snapshot=None, touch=False)
    rollback(snapshot, *, branch=None)
    branch(name, *, snapshot=None); branches(); delete_branch(name); promote(branch)
    diff(old, new=None)
    merge(branch, *, into=None, base=None, prefer=None); update_branch(name, *, base=None)
    push(*, merge=False, branch=None, wait=3600.0); pull(*, wait=3600.0)
"""

PATH = """
    name; stem; suffix; suffixes; parts; parent; parents; anchor; drive; root
    __truediv__; __bytes__; joinpath(*segments); as_posix(); absolute(); is_absolute()
    with_name(name); with_stem(stem); with_suffix(suffix)
    relative_to(other); is_relative_to(other); match(pattern)
    stat(*, follow_symlinks=True); lstat(); exists(*, follow_symlinks=True)
    is_dir(*, follow_symlinks=True); is_file(*, follow_symlinks=True); is_symlink()
    is_block_device(); is_char_device(); is_fifo(); is_socket()
    samefile(other_path); owner(); group(); resolve(strict=False); readlink()
    iterdir(); walk(top_down=True, on_error=None, follow_symlinks=False)
    glob(pattern, *, case_sensitive=None); rglob(pattern, *, case_sensitive=None)
    open(mode="r", buffering=-1, encoding=None, errors=None, newline=None)
    read_bytes(); read_text(encoding=None, errors=None, newline=None)
    write_bytes(data); write_text(data, encoding=None, errors=None, newline=None)
    touch(mode=0o666, exist_ok=True); mkdir(mode=0o777, parents=False, exist_ok=False)
    symlink_to(target, target_is_directory=False); hardlink_to(target); clone(target)
    copy_range(target, length=None, *, offset=0, target_offset=0)
    fallocate(offset, length); punch_hole(offset, length)
    rename(target); replace(target); unlink(missing_ok=False); rmdir(); rmtree()
    chmod(mode, *, follow_symlinks=True); chown(uid, gid, *, follow_symlinks=True)
    utime(times=None, *, ns=None, follow_symlinks=True)
    getxattr(name, *, follow_symlinks=True); setxattr(name, value, *, follow_symlinks=True)
    listxattr(*, follow_symlinks=True); removexattr(name, *, follow_symlinks=True)
"""

FSSPEC_OPTIONS = "create readonly passphrase size compress dedup cache wait cache_dir"

PAGE_IO = """
    page_count(); read(page, count); write(page, data); resize(page_count); sync(); close()
    writable; is_remote; verify(); capacity_pages(); reserve(page, count); discard(page, count)
"""

# Each command with its required arguments, and then each thing that may follow them.

EVERYWHERE, NO_IMAGE = "--wait 60", ("help", "completion")
PASSFILE = "--passfile FILE"
SOURCE_FLAGS = (
    *("--exclude PATTERN --exclude PATTERN", "--no-unpack", "--ignore-zeros", "--no-end-mark"),
    *("-L", "--dereference", "--encoding cp932", "--same-owner"),
)
DIFF_FLAGS = (
    *("--json", "--path PATH --path PATH", "--exclude PATTERN", "--stat", "--patch"),
    "--color never",
)
MERGE_FLAGS = "--base SNAPSHOT", "-n", "--dry-run", "--json", PASSFILE
COMMANDS = {
    "mkfs IMAGE": [
        "--max-forks 100",
        *("--size 64M", "--size 10GiB", "--size 1.5t", "--size 4194304", "--from SOURCE"),
        *("--compress zstd", "--compress none", "--dedup", "--encrypt", "--force", PASSFILE),
        *("--size 1Gi", "--size .5G", "--compress zstd:9", "--copies 2", *SOURCE_FLAGS),
    ],
    "mount IMAGE DIR": [
        "-f",
        "--foreground",
        "--create",
        "--create --size 1G",
        "--encrypt",
        "-o ro",
        "-o ro -o nodev",
        PASSFILE,
    ],
    "unmount DIR": ["--force"],
    "umount DIR": ["--force"],
    "mounts": ["--json"],
    "fsck IMAGE": ["-n", "-p", "-a", "-y", "--repair", "-f", "--json", PASSFILE],
    "scrub TARGET": ["--json", "--from IMAGE", "--from IMAGE --from-passfile FILE", PASSFILE],
    "info TARGET": ["--json", PASSFILE],
    "resize TARGET 1G": [PASSFILE],
    "resize TARGET none": [],
    "compact TARGET": [PASSFILE],
    "rewrite TARGET": [PASSFILE],
    "warm TARGET": ["PATH", "--cache-dir DIR", "--cache-dir DIR --cache-dir-size 1G", PASSFILE],
    "upgrade TARGET": [PASSFILE],
    "snapshot create TARGET NAME": ["--branch NAME", PASSFILE],
    "snapshot create TARGET": ["--if-changed", "--automatic"],
    "snapshot delete TARGET NAME": ["NAME NAME", PASSFILE],
    "snapshot rename TARGET OLD NEW": [PASSFILE],
    "snapshot list TARGET": ["--json", "--sizes", PASSFILE],
    "snapshot prune TARGET": ["--keep last:3", "--free 1G", "--dry-run", "-n", PASSFILE],
    "set TARGET": ["auto_snapshot=5m keep=last:3", "-y", "--yes", "--json", PASSFILE],
    "log PATH": ["--image IMAGE", "--json", PASSFILE],
    "log --deleted": ["PATH", "--image IMAGE", "--json", PASSFILE],
    "du TARGET": ["PATH", "--depth 2", "-d 2", "--json", PASSFILE],
    "purge PATH": [
        *("PATH", "--image IMAGE", "-n", "--dry-run", "-y", "--yes", "--ignore-missing", PASSFILE)
    ],
    "restore PATH": ["PATH", "--from SNAPSHOT", "--touch", "--image IMAGE", PASSFILE],
    "branch create TARGET NAME": ["--from SNAPSHOT", PASSFILE],
    "branch delete TARGET NAME": ["NAME", PASSFILE],
    "branch promote TARGET NAME": ["-y", "--yes", "-n", "--dry-run", PASSFILE],
    "branch merge TARGET NAME": ["--into B", "--ours", "--theirs", *MERGE_FLAGS],
    "branch update TARGET NAME": [*MERGE_FLAGS],
    "branch list TARGET": ["--json", "--sizes", PASSFILE],
    "fork create ORIGIN IMAGE": ["--from SNAPSHOT", "--name NAME", PASSFILE],
    "fork fill TARGET": [PASSFILE],
    "fork changes TARGET": ["--json", PASSFILE],
    "fork list ORIGIN": ["--json", PASSFILE],
    "fork delete ORIGIN NAME": ["OTHER", "-y", "--yes", PASSFILE],
    "push TARGET": ["--merge", "--branch B", "-n", "--dry-run", "--json", PASSFILE],
    "pull TARGET": ["-n", "--dry-run", "--json", PASSFILE],
    "rollback TARGET SNAPSHOT": ["--branch B", "-y", "--yes", PASSFILE],
    "diff TARGET FROM": ["TO", *DIFF_FLAGS, PASSFILE],
    "clone SOURCE DEST": ["--image IMAGE", PASSFILE],
    "import TARGET SOURCE": ["PATH", *SOURCE_FLAGS, PASSFILE],
    "import TARGET -": ["--sync", "--sync --delete", "--sync -n", "--sync --dry-run"],
    "backup SOURCE DEST": [
        *("--verify", "--rsh COMMAND", "--remote-fusefs COMMAND", "--dest-passfile FILE"),
        *("--plaintext", PASSFILE),
    ],
    "export TARGET DEST": ["PATH", "--snapshot NAME", "--force", PASSFILE],
    "export TARGET -": [],
    "ls TARGET": [
        *("PATH", "-l", "--long", "--json", "-h", "--human-readable", "-r", "--reverse", "-t"),
        *("-S", "-a", "-A", "--all", "-1", "-n", PASSFILE),
    ],
    "cat TARGET PATH": [PASSFILE],
    "send TARGET SNAPSHOT": ["--since SNAPSHOT", "--plaintext", PASSFILE],
    "send TARGET --all": ["--since SNAPSHOT"],
    "receive IMAGE": ["--encrypt", "--plaintext", "--stream-passfile FILE", PASSFILE],
    "passwd IMAGE": ["--new-passfile FILE", PASSFILE],
    "run": [
        *("-C DIR", "--name NAME", "--keep", "--discard", "--elsewhere", "--lazy", "--guard"),
        *("--stage PATH", "--allow PATH", "--hide PATH", "-- COMMAND -x"),
    ],
    "trial list": ["-C DIR", "--json", "--all"],
    "trial snapshot": ["NAME", "-C DIR", "--label LABEL"],
    "trial log": ["NAME", "-C DIR", "--json"],
    "trial rollback --to LABEL": ["NAME", "-C DIR"],
    "trial recover": ["NAME", "-C DIR"],
    "trial mount NAME DIR": ["-C DIR"],
    "trial diff NAME": ["--since LABEL", "--gitignore", "--commits", "--no-commits"],
    "trial keep NAME": ["-i", "--interactive", "--exclude PATTERN", "--outside"],
    "run --name NAME": ["--from NAME", "--snapshot-every 5m"],
    "trial diff": ["NAME", "OTHER", "-C DIR", *DIFF_FLAGS],
    "trial keep": [
        *("NAME", "-C DIR", "--path PATH", "--force", "--merge", "-n", "--dry-run", "--json"),
        "--as-branch GITBRANCH",
    ],
    "trial update": ["NAME", "-C DIR", "--json"],
    "trial discard": ["NAME", "-C DIR", "--now"],
    "trial undo": ["-C DIR", "--force"],
    "trial clean": ["-C DIR", "--force"],
    "trial -C DIR list": [],
    "help": ["mount", "snapshot create"],
    "completion bash": [],
    "completion zsh": [],
}

# Whatever opens an image's files takes a fork's origin.
for _line, _endings in COMMANDS.items():
    if PASSFILE in _endings and not _line.startswith(
        ("mkfs", "passwd", "fork create", "fork list", "fork delete")
    ):
        _endings.append("--origin ORIGIN")

MOUNT_OPTIONS = """
    ro allow_other allow_root cache=64M commit=0.5 snapshot=NAME branch=NAME passfile=FILE log=FILE
    nopoll suid dev noexec sync dirsync auto_unmount nofront remount uid=1 gid=1 slowdisk noslowdisk
    cache_dir=DIR cache_dir=DIR,cache_dir_size=1G ro,follow=2 origin=ORIGIN
"""
# These restate a default, or are mount(8)'s own business.
ACCEPTED_MOUNT_OPTIONS = """
    rw poll front nosuid nodev exec async defaults auto noauto nofail user nouser users owner group
    _netdev atime noatime relatime strictatime nodiratime lazytime default_permissions nonempty
    user=NAME comment=TEXT x-systemd.automount X-mount.mkdir
"""

# The last two are set for a trial's command.
VARIABLES = """FUSEFS_PASSPHRASE FUSEFS_NEW_PASSPHRASE FUSEFS_COMPILED FUSEFS_S3_ANONYMOUS
    FUSEFS_TRIAL FUSEFS_TRIAL_SOCKET"""
BUCKET_VARIABLES = {
    "FUSEFS_S3_CACHE_MIB": "cache_mib",
    "FUSEFS_S3_GRACE_SECONDS": "grace_seconds",
    "FUSEFS_S3_LEASE_SECONDS": "lease_seconds",
    "FUSEFS_S3_TIMEOUT_SECONDS": "timeout_seconds",
}

# JSON keys and their types. What `layers` holds follows the implementation, and is not promised.

NULL = type(None)
IMAGE_INFO = {
    **dict.fromkeys(("format_version", "files", "snapshots", "branches"), int),
    **dict.fromkeys(("image_bytes", "used_bytes", "available_bytes", "cache_bytes"), int),
    "max_bytes": int | NULL,
    "uuid": str,
    "auto_snapshot": str,
    "keep": str,
    "snapshot_bytes": int | NULL,
    "base_bytes": int | NULL,
    "reader_bytes": int,
    "compress": str,
    "compression_ratio": float,
    "dedup": bool,
    "copies": int,
    "encrypted": bool,
    "failure": str | NULL,
    "layers": dict,
}
REPORT = {"files": int, "blocks": int, "problems": list}
PROBLEM = {"message": str, "path": str | NULL, "repaired": bool, "lossy": bool}
TREE = {"name": str, "created": str, "created_ns": int, "files": int}
BRANCH = {**TREE, "ahead": int | NULL, "behind": int | NULL}
ORIGIN = {
    **dict.fromkeys(("location", "uuid"), str),
    **dict.fromkeys(("attached_as", "snapshot", "problem"), str | NULL),
}
FORK_ROW = {**TREE, "slot": int, "held_bytes": int}
MERGE = {"changes": list, "conflicts": list, "snapshot": str | NULL, "warnings": list}
MERGED_PATH = {"status": str, "path": str, "old_path": str | NULL, "merged": bool}
CONFLICT = {"path": str, "kind": str, "reason": str}
TRIAL = {
    **dict.fromkeys(("name", "created"), str),
    **dict.fromkeys(("created_ns", "state_bytes"), int),
    **dict.fromkeys(("running", "stale", "discarded"), bool),
    **dict.fromkeys(("command", "mounts"), list),
    "exit_status": int | NULL,
    "changes": dict,
}
STEP = {"label": str, "created": str, "created_ns": int, "note": str}
JSON = {
    "info IMAGE": {**IMAGE_INFO, "pid": int | NULL, "mount_point": str | NULL, "log": str | NULL},
    "fsck IMAGE": REPORT,
    "scrub IMAGE": REPORT,
    "snapshot list IMAGE": {**TREE, "automatic": bool},
    "snapshot list IMAGE --sizes": {**TREE, "automatic": bool, "exclusive_bytes": int},
    "log deleted --image IMAGE": {
        **dict.fromkeys(("created_ns", "mode", "size", "mtime_ns"), int),
        **dict.fromkeys(("snapshot", "created"), str),
    },
    "log --deleted / --image IMAGE": {
        **dict.fromkeys(("created_ns", "mode", "size", "mtime_ns"), int),
        **dict.fromkeys(("path", "snapshot", "created"), str),
    },
    "du IMAGE": {"path": str, "live_bytes": int, "history_bytes": int},
    "branch list IMAGE": BRANCH,
    "branch list IMAGE --sizes": {**BRANCH, "base_bytes": int},
    "diff IMAGE before": {
        "status": str,
        "path": str,
        "old_path": str | NULL,
        "old_mode": int | NULL,
        "new_mode": int | NULL,
    },
    "ls IMAGE": {
        **dict.fromkeys(("mode", "links", "uid", "gid", "size", "mtime_ns"), int),
        "name": str,
        "target": str | NULL,
    },
}

DATA = b"Stored once, as it is. " * 200


@pytest.fixture
def filled(tmp_path):
    """An image with a snapshot, a branch, and one change of each kind since."""
    path = tmp_path / "filled.img"
    with fusefs.open(path, create=True, compress=False) as fs:
        for name in ("deleted", "modified", "old"):
            (fs.root / name).write_text(name)
        fs.snapshot("before")
        fs.branch("trial")
        (fs.root / "added").write_bytes(DATA)
        (fs.root / "deleted").unlink()
        (fs.root / "modified").write_text("anew")
        (fs.root / "old").rename("renamed")
    return path


def run(line, image=""):
    return main([str(image) if word == "IMAGE" else word for word in shlex.split(line)])


def assert_has_keys(record, keys):
    for key, kind in keys.items():
        assert isinstance(record[key], kind), key


def assert_still_callable(function, declaration, *, may_have_more=False):
    """Every call that fits the declaration fits the function, with the same meaning."""
    scope = {}
    exec(f"def promised({declaration.partition('(')[2]}: pass", scope)
    promised = inspect.signature(scope["promised"]).parameters
    actual = inspect.signature(function).parameters
    for position, old in enumerate(promised.values()):
        if old.kind is old.VAR_POSITIONAL:
            assert list(actual.values())[position].kind is old.kind, declaration
            continue
        assert old.name in actual, declaration
        new = actual[old.name]
        assert new.kind in (old.kind, old.POSITIONAL_OR_KEYWORD), declaration
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(actual).index(old.name) == position, declaration
        if old.default is ...:
            assert new.default is not new.empty, declaration
        elif old.default is not old.empty:
            assert new.default == old.default, declaration
    for new in actual.values():
        is_optional = new.default is not new.empty or new.kind is new.VAR_POSITIONAL
        assert new.name in promised or (may_have_more and is_optional), declaration


def assert_still_has(thing, declarations, **how):
    """Return the names that are declared."""
    names = set()
    for declaration in declarations.strip().replace("\n", ";").split(";"):
        name, is_method, _ = declaration.strip().partition("(")
        names.add(name)
        member = getattr(thing, name)
        if is_method:
            assert_still_callable(member, declaration, **how)
    return names


def assert_has_members(thing, declarations):
    public = {name for name in dir(thing) if not name.startswith("_")}
    assert not public - assert_still_has(thing, declarations)


def lists_of(version):
    """The constants of this file, as a release had them."""
    module = ast.parse(releases.file_of(version, "tests/test_surface.py"))
    module.body = [node for node in module.body if isinstance(node, ast.Assign)]
    lists = {}
    exec(compile(module, version, "exec"), lists)
    return lists


def spellings(parser, command=()):
    """Each command, and each command with one of its flags."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield *command, name
                yield from spellings(child, (*command, name))
        elif command and action.dest != "help":
            yield from ((*command, flag) for flag in action.option_strings)


@pytest.mark.parametrize("version", releases.RELEASES)
def test_all_that_a_release_listed_is_still_there(version, filled):
    """The lists above can be edited, and a release's cannot."""
    old = lists_of(version)
    assert set(old["NAMES"].split()) <= set(fusefs.__all__)
    assert_still_callable(fusefs.open, old["OPEN"], may_have_more=True)
    assert_still_callable(fusefs.mounted, old.get("MOUNTED", MOUNTED), may_have_more=True)
    with fusefs.open(filled) as fs:
        things = {"VOLUME": fs, "PATH": fs.root, "PAGE_IO": fusefs.MemoryPageIO()}
        for name in things.keys() & old.keys():
            assert_still_has(things[name], old[name], may_have_more=True)
    for command, endings in old["COMMANDS"].items():
        parser = build_parser(command.split()[:1])
        for more in ["", *endings]:
            assert callable(parser.parse_args(f"{command} {more}".split()).run)
    for option in (old["MOUNT_OPTIONS"] + old["ACCEPTED_MOUNT_OPTIONS"]).split():
        has_effect = parse_options([option]) != Options()
        assert has_effect or option in old["ACCEPTED_MOUNT_OPTIONS"].split(), option
    assert old["BUCKET_VARIABLES"].items() <= BUCKET_VARIABLES.items()
    assert old["PROBLEM"].items() <= PROBLEM.items()
    for line, keys in old["JSON"].items():
        assert keys.items() <= JSON[line].items(), line


def test_the_package_has_its_names():
    assert sorted(NAMES.split()) == sorted(fusefs.__all__)
    for name in NAMES.split():
        assert getattr(fusefs, name).__name__ == name
    assert_still_callable(fusefs.open, OPEN)
    assert_still_callable(fusefs.mounted, MOUNTED)
    assert_still_callable(fusefs.fork, FORK)
    assert_still_callable(fusefs.Version, "Version(snapshot, created_ns, mode, size, mtime_ns)")


def test_volumes_paths_and_changes_have_their_members(filled):
    with fusefs.open(filled) as fs:
        assert isinstance(fs, fusefs.Volume)
        assert isinstance(fs.root, fusefs.Path)
        assert_has_members(fs, VOLUME)
        assert_has_members(fs.root, PATH)
        assert_has_keys(fs.info(), IMAGE_INFO)
        assert [(change.status, change.path, change.old_path) for change in fs.diff("before")] == [
            ("A", "added", None),
            ("D", "deleted", None),
            ("M", "modified", None),
            ("R", "renamed", "old"),
        ]
    assert_still_callable(fusefs.Change, "Change(status, path, old_path=None)")
    assert_has_members(fusefs.MemoryPageIO(), f"{PAGE_IO.rstrip()}; data; capacity_bytes")


@pytest.mark.parametrize(
    ("name", "base", "code"),
    [
        ("ImageError", OSError, errno.EINVAL),
        ("ImageBusyError", fusefs.ImageError, errno.EBUSY),
        ("PassphraseError", fusefs.ImageError, errno.EACCES),
        ("DamageError", OSError, errno.EIO),
    ],
)
def test_errors_have_their_bases_and_numbers(name, base, code):
    error = getattr(fusefs, name)("why")
    assert isinstance(error, base)
    assert error.errno == code


def test_a_conflict_names_its_paths(filled):
    with fusefs.open(filled) as fs, pytest.raises(fusefs.ConflictError) as raised:
        (fs.branches()["trial"] / "modified").write_text("otherwise")
        fs.merge("trial")
    assert isinstance(raised.value, OSError)
    assert list(raised.value.paths) == ["modified"]


def test_the_fsspec_protocol(filled):
    fsspec = pytest.importorskip("fsspec")
    from fusefs.library.fsspec.storage_options import OPEN_OPTIONS

    assert sorted(OPEN_OPTIONS) == sorted(FSSPEC_OPTIONS.split())
    with fsspec.open(f"fusefs://added::{filled}", readonly=True) as file:
        assert file.read() == DATA
    assert fsspec.filesystem("fusefs", fo=str(filled)).cat("added") == DATA
    with fusefs.open(filled) as fs:
        assert fsspec.filesystem("fusefs", fo=fs).cat("added") == DATA


def test_the_command_is_installed_and_describes_itself(capsys):
    assert entry_points(group="console_scripts")["fusefs"].load() is main
    starts = {"--version": "fusefs ", "-V": "fusefs ", "--help": "usage: ", "-h": "usage: "}
    for flag, start in starts.items():
        with pytest.raises(SystemExit) as raised:
            main([flag])
        assert raised.value.code == 0
        assert capsys.readouterr().out.startswith(start)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_its_arguments(command):
    words = command.split()
    parser = build_parser(words[:1])
    for more in ["", *COMMANDS[command], *([] if words[0] in NO_IMAGE else [EVERYWHERE])]:
        assert callable(parser.parse_args(words + more.split()).run)


def test_every_command_and_flag_is_listed():
    def is_listed(*command, last):
        return any(
            line.split()[: len(command)] == list(command)
            and last in " ".join([line, *more, EVERYWHERE]).split()
            for line, more in COMMANDS.items()
        )

    found = list(spellings(build_parser(command_list.NAMES)))
    assert ("snapshot", "list", "--json") in found
    found.remove(("backup", "--serve"))  # Parsing it runs it. The tests through ssh hold it.
    assert [words for words in found if not is_listed(*words[:-1], last=words[-1])] == []


def test_the_form_that_mount_8_uses_is_the_mount_command(capsys):
    assert main(["work.img", "work", "-o", "no-such-option"]) == 2
    assert "unknown mount option" in capsys.readouterr().err


def test_mount_options():
    for option in MOUNT_OPTIONS.split():
        assert parse_options([option]) != Options(), option
    assert not parse_options([",".join(ACCEPTED_MOUNT_OPTIONS.split())]).read_only


def test_every_variable_is_listed():
    named = {f"FUSEFS_S3_{field.upper()}" for field in vars(BucketOptions())}
    for folder, _, names in os.walk(Path(fusefs.__file__).parent, followlinks=True):
        for name in (name for name in names if name.endswith(".py")):
            named |= set(re.findall(r'"(FUSEFS_\w+)"', Path(folder, name).read_text()))
    assert named == {*VARIABLES.split(), *BUCKET_VARIABLES}


def test_the_passphrase_variables(tmp_path, monkeypatch):
    image = tmp_path / "secret.img"
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "first")
    monkeypatch.setenv("FUSEFS_NEW_PASSPHRASE", "second")
    assert run("mkfs IMAGE --encrypt", image) == 0
    assert run("passwd IMAGE", image) == 0
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "second")
    with fusefs.open(image) as fs:
        assert fs.info()["encrypted"]


@pytest.mark.parametrize(("variable", "field"), BUCKET_VARIABLES.items())
def test_the_bucket_variables(variable, field):
    assert getattr(BucketOptions.from_environment({variable: "77"}), field) == 77


def test_the_variable_for_a_public_bucket():
    assert BucketOptions.from_environment({"FUSEFS_S3_ANONYMOUS": "1"}).anonymous


def test_a_daemon_names_itself_and_logs_under_xdg_state_home(mounted, capsys):
    assert run("info IMAGE --json", mounted.path) == 0
    info = json.loads(capsys.readouterr().out)
    assert_has_keys(info, {**IMAGE_INFO, "pid": int})
    assert info["mount_point"] == os.path.realpath(mounted.path)
    assert info["log"] == os.environ["XDG_STATE_HOME"] + "/fusefs/mount.log"


@pytest.mark.parametrize("line", JSON)
def test_json_keys(line, filled, capsys):
    assert run(f"{line} --json", filled) == 0
    printed = json.loads(capsys.readouterr().out)
    is_list = line.split()[0] not in ("info", "fsck", "scrub")
    assert printed
    for record in printed if is_list else [printed]:
        assert_has_keys(record, JSON[line])


def json_of(line, image, capsys, code=0):
    capsys.readouterr()
    assert run(f"{line} --json", image) == code
    return json.loads(capsys.readouterr().out)


def test_json_keys_of_merges_and_forks(filled, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    fork = tmp_path / "fork.img"
    assert run(f"fork create {filled} IMAGE --from before", fork) == 0
    with fusefs.open(filled) as fs, fusefs.open(fork) as forked:
        for top in (fs.branches()["trial"], forked.root):
            (top / "modified").write_text("otherwise")
            (top / "new").touch()
    assert_has_keys(json_of("info IMAGE", fork, capsys)["origin"], ORIGIN)
    assert_has_keys(json_of("fork list IMAGE", filled, capsys)[0], FORK_ROW)
    assert_has_keys(json_of("fork changes IMAGE", fork, capsys)[0], {"path": str})
    merges = [(f"branch {action} IMAGE trial -n", filled) for action in ("merge", "update")]
    for line, image in [*merges, ("push IMAGE -n", fork), ("pull IMAGE -n", fork)]:
        assert_has_keys(merged := json_of(line, image, capsys, code=1), MERGE)
        assert_has_keys(merged["changes"][0], MERGED_PATH)
        assert_has_keys(merged["conflicts"][0], CONFLICT)


def test_json_keys_and_variables_of_trials(mounts, tmp_path, capsys):
    (folder := tmp_path / "project").mkdir()
    script = 'echo "$FUSEFS_TRIAL" > name; test -n "$FUSEFS_TRIAL_SOCKET" && touch both'
    run_cli("run", "-C", folder, "--name", "one", "--elsewhere", "--", "sh", "-c", script)
    (folder / "name").write_text("otherwise")
    assert run("trial snapshot -C IMAGE", folder) == 0
    assert_has_keys(json_of("trial list -C IMAGE", folder, capsys)[0], TRIAL)
    assert_has_keys(json_of("trial log -C IMAGE", folder, capsys)[0], STEP)
    plan = json_of("trial keep -n -C IMAGE", folder, capsys, code=1)
    assert_has_keys(plan["changes"][0], MERGED_PATH)
    assert_has_keys(plan["conflicts"][0], CONFLICT)
    assert run("trial keep --force -C IMAGE", folder) == 0
    assert (folder / "name").read_text() == "one\n"


def test_json_keys_of_mounts(mounted, capsys):
    assert run("mounts --json") == 0
    by_path = {record["mount_point"]: record for record in json.loads(capsys.readouterr().out)}
    record = by_path[os.path.realpath(mounted.path)]
    assert_has_keys(record, {"image": str, "readonly": bool, "uid": int, "pid": int})
    assert (record["state"], record["snapshot"], record["branch"]) == ("serving", None, None)


def test_the_lines_of_diff(filled, capsys):
    assert run("diff IMAGE before", filled) == 0
    assert capsys.readouterr().out == "A\tadded\nD\tdeleted\nM\tmodified\nR\told\trenamed\n"


@pytest.mark.parametrize(
    ("command", "failure", "usage"), [("info", 1, 2), ("fsck", 8, 16), ("scrub", 8, 16)]
)
def test_exit_codes(command, failure, usage, filled):
    assert run(f"{command} IMAGE", filled) == 0
    assert run(f"{command} IMAGE", filled.with_name("missing.img")) == failure
    assert run(f"{command} IMAGE --no-such-flag", filled) == usage


def test_exit_codes_and_json_keys_for_damage(filled, capsys):
    filled.write_bytes(filled.read_bytes().replace(DATA, DATA.upper()))
    for line, code in (("fsck IMAGE", 4), ("scrub IMAGE", 4), ("fsck IMAGE -y", 1)):
        assert run(f"{line} --json", filled) == code
        problems = json.loads(capsys.readouterr().out)["problems"]
        assert problems
        for problem in problems:
            assert_has_keys(problem, PROBLEM)
    assert run("fsck IMAGE", filled) == 0


def test_the_exit_code_when_the_reader_goes_away(filled):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert run_cli("cat", filled, "added", stdout=pipe, code=None).returncode == 141


def test_the_exit_code_after_ctrl_c(filled):
    def heed_ctrl_c():  # A shell starts its background jobs with it ignored.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with fusefs.open(filled) as fs, (fs.root / "long").open("wb") as file:
        file.truncate(8 << 20)
    with subprocess.Popen(
        command_line("cat", filled, "long"), stdout=subprocess.PIPE, preexec_fn=heed_ctrl_c
    ) as cat:
        assert cat.stdout.read(1)
        cat.send_signal(signal.SIGINT)
        cat.communicate()
    assert cat.returncode in (130, -signal.SIGINT)  # A shell shows 130 for both.
