"""A daemon answers any frames with a result or a plain error, and its image stays sound.

A failure names its seed. To replay up to seed 17, since earlier requests may have changed the
image: FUSEFS_FUZZ_SEEDS=0:18 pytest tests/control/test_fuzz.py
"""

import errno
import os
import random
import re
import socket
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from fusefs.commands.command import COMMANDS
from fusefs.control import target
from fusefs.control.socket import address, wire
from fusefs.control.socket.wire import Frame
from fusefs.host import mount_table
from tests.cli.running import TIMEOUT_SECONDS
from tests.commands.running import named
from tests.stream.mutations import mutate_bytes
from tests.stream.streams import send, two_snapshots

SEEDS = range(*map(int, os.environ.get("FUSEFS_FUZZ_SEEDS", "0:1000").split(":")))
MAX_REPLIES = 1000
MAX_GROWTH_BYTES = 64 << 20

_PLACE = {"path": b"/folder", "from_mount_point": True}
_OWNER = {"uid": 0, "gid": 0}
_NOWHERE = {"folder": b"/no-such-folder/base", "hidden": [b"/no-such-folder/base/a"]}
_TICKET = {"ticket": [b"fork", bytes(16), 1, bytes(16)], "uuid": b"u" * 16}
REQUESTS = {
    "info": {},
    "resize": {"max_bytes": 1 << 30},
    "compact": {},
    "rewrite": {},
    "upgrade": {},
    "add_features": {},
    "remount": {"read_only": False, "sync": None},
    "scrub": {},
    "scrub_for_wants": {},
    "lend": {"wants": [[1 << 24, 5, 20_000, [[[b"/kept"], [[20_000, 0]], 0, 20_000, 0]]]]},
    "mend": {},
    "warm": {**_PLACE, "cache_dir": None, "cache_dir_bytes": None},
    "list_trees": {"kind": "snapshot"},
    "create_snapshot": {"name": b"new", "branch": None},
    "create_branch": {"name": b"new", "snapshot": b"first"},
    "delete_tree": {"kind": "branch", "name": b"new"},
    "delete_trees": {"kind": "snapshot", "names": [b"new", b"newer"]},
    "list_sizes": {},
    "start_lazy": {"name": b"lazy", **_NOWHERE, "paths": [b"a"], "copy": b"first", "at": b"b"},
    "give_folder": _NOWHERE,
    "complete_lazy": {"name": b"new", **_NOWHERE, "paths": [b"a"], "deleted": False},
    "hold_moved": {"name": b"new", **_NOWHERE},
    "list_stale": {"name": b"new", **_NOWHERE},
    "freeze_lazy": {"name": b"new", "base_as": b"old", "tree_as": b"newer"},
    "take_snapshot": {"name": None, "branch": None, "if_changed": True, "automatic": True},
    "rename_snapshot": {"old": b"new", "new": b"newer"},
    "settings": {},
    "change_settings": {"values": {"auto_snapshot": "1h", "keep": "last:3"}},
    "plan_pruning": {"keep": None, "free_bytes": 1},
    "prune": {"keep": "last:2", "free_bytes": None},
    "log": _PLACE,
    "log_deleted": _PLACE,
    "disk_usage": {**_PLACE, "depth": 2},
    "plan_purge": {"paths": [b"/copy"], "from_mount_point": True},
    "purge": {"paths": [b"copy"], "may_be_missing": True},
    "wipe": {},
    "restore": {"paths": [b"/folder"], "snapshot": b"first", "from_mount_point": True},
    "rollback": {"name": b"first"},
    "rollback_branch": {"name": b"first", "branch": b"new"},
    "promote": {"name": b"new"},
    "plan_promotion": {"name": b"new"},
    "attach_fork": {"name": b"fork", "identity": bytes(16), "snapshot": b"first"},
    "detach_fork": {"name": b"fork", "identity": None},
    "list_forks": {},
    "fill_fork": {},
    "list_changed": {},
    "list_unmerged": {},
    "has_base": {"name": b"fork", "identity": bytes(16), "base_uuid": bytes(16)},
    "is_in_step": {"ticket": _TICKET["ticket"]},
    "name_origin": {"location": b"/no-such-folder/origin"},
    "describe_fork": {},
    "begin_push": {"is_forced": False},
    "send_push": {"uuid": bytes(16)},
    "withdraw_push": {"uuid": bytes(16)},
    "learn_slot": {"slot": 1, "held": [bytes(16)]},
    "take_pull": {**_TICKET, "is_plan": False},
    "take_push": {**_TICKET, "branch": None, "merges_lines": True, "is_plan": False},
    "offer_pull": _TICKET,
    "send_pull": _TICKET,
    "send_main": {"base_uuid": bytes(16), "uuid": b"u" * 16},
    "list_branches": {},
    "list_branch_sizes": {},
    "plan_branch_merge": {"source": None, "into": b"new", "base": b"first", "prefer": ""},
    "merge_branch": {"source": b"new", "into": None, "base": None, "prefer": "theirs"},
    "diff": {"old": b"first", "new": None},
    "review": {"old": b"first", "new": None, "paths": [], "excludes": [b"*.o"], "view": "stat"},
    "clone": {"source": b"/kept", "destination": b"/copy", "from_mount_point": True, **_OWNER},
    "import_tree": {
        **_PLACE,
        **_OWNER,
        "label": b"archive",
        "image": [1, 2],
        "excludes": [b"*.o"],
        "is_one_file": False,
    },
    "list_for_sync": _PLACE,
    "take_inventory": {},
    "take_marks": {"prefix": b"backup-", "held": [[b"first", bytes(16), 1]]},
    "drop_marks": {"prefix": b"backup-", "kept": []},
    "send_backup": {"prefix": b"backup-", "held": [[b"first", bytes(16), 1]], "verify": True},
    "read_back": {"uuids": [bytes(16)]},
    "export_tree": {**_PLACE, "snapshot": None, "taken": {"a": b"b"}},
    "list_folder": _PLACE,
    "read_file": {**_PLACE, "path": b"/kept"},
    "send": {"snapshot": b"first", "since": None},
    "receive": {"keep_secret": False},
    "send_all": {"since": b"first"},
    "send_history": {"since": b"first"},
    "receive_all": {"keep_secret": False},
    "mirror_folder": {"label": b"top", "removed": [b"folder"], "paths": [b""], "total_bytes": 0},
    "copy_paths": {"source": b"first", "branch": b"new", "paths": [b"kept"]},
    "count_refusals": {},
    "has_changes": {"old": b"first", "new": b"new"},
    "find_renames": {"old": b"first", "new": b"new"},
    "summarize_changes": {"old": b"first", "new": b"new", "least_folded": 5},
    "merge_scope": {"old": b"first", "new": b"new", "paths": None},
    "plan_merge": {"old": b"first", "new": b"new", "paths": [b""], "chosen": [], "left_out": []},
    "plan_keep": {
        "old": b"first",
        "new": b"new",
        "paths": [b"", b"kept"],
        "chosen": [b""],
        "left_out": [],
        "save_as": [],
        "inexact": [],
        "merges_lines": True,
        "force": True,
    },
    "update_trial": {
        "old": b"first",
        "new": b"new",
        "label": b"1",
        "base": b"base",
        "branch": b"updated",
        "branch_if_conflicts": b"conflicts",
    },
    "thaw_lazy": {
        "folder": _NOWHERE["folder"],
        "old": b"first",
        "new": b"first",
        "branch": b"live",
        "start": b"began",
    },
    "has_live_changes": {"name": b"live"},
    "find_crossings": {"name": b"live", "tops": [b"folder", b""], "folders_only": False},
    "split_areas": {"name": b"live", "since": b"", "tops": [b"folder", b""], "save_as": [b"view"]},
    "leave_rest": {
        "name": b"live",
        "kept": [b"kept"],
        "tops": [],
        "base_as": b"a",
        "tree_as": b"b",
    },
    "list_copies": {"base": b"first"},
    "create_empty_branch": {"name": b"empty"},
    "find_unsettled": {"old": b"first", "new": b"new"},
    "export_files": {"snapshot": b"first", "paths": [b"kept"]},
}
ODD_VALUES = [
    *(None, True, 0, -1, 1 << 32, 1 << 64, 10**30, 1.5, float("nan"), float("inf")),
    *("", "main", "draft", "\ud800", b"", b"..", b"/", b"a\0b", b"\xff" * 300, b"a/" * 3000),
    *(b"/.snapshots", b"/.snapshots/first", b"/.branches/new/x", b"/kept/x", b"/folder/x"),
    *([], [[]], [1, 2, 3], {}, {"a": 1}, {"\0bytes": 5}, {"\0bytes": "\u0100"}),
]
ODD_PAYLOADS = [b"", b"[" * 100_000, b'{"a":' * 5000, b"9" * 5000, b"\xff\xfe\0", b'"\\u12']


def mutated_value(rng, value):
    if not (isinstance(value, dict) and value) or rng.random() < 0.05:
        similar = [odd for odd in ODD_VALUES if type(odd) is type(value)]
        return rng.choice(rng.choice((similar or ODD_VALUES, ODD_VALUES)))
    key, choice = rng.choice([*value, *["arguments"] * 4 * ("arguments" in value)]), rng.random()
    if choice < 0.05:
        return {other: item for other, item in value.items() if other != key}
    if choice < 0.1:
        return {**value, rng.choice(("context", "other")): value[key]}
    return {**value, key: mutated_value(rng, value[key])}


def frame_of(number, payload):
    return wire.HEADER.pack(number, len(payload)) + payload


def mutated_frame(rng, kind, value):
    frame, choice = wire.encode(kind, value), rng.random()
    payload = frame[wire.HEADER.size :]
    if choice < 0.65 and kind is not Frame.DATA:
        return wire.encode(
            kind, mutated_value(rng, mutated_value(rng, value) if choice < 0.1 else value)
        )
    if choice < 0.8 and payload:
        return frame_of(kind, mutate_bytes(rng, payload))
    if choice < 0.85:
        return frame_of(kind, rng.choice(ODD_PAYLOADS))
    if choice < 0.92:
        return frame_of(rng.randrange(12), payload)
    size_bytes = rng.choice((0, len(payload) + 1, 1 << 29, 1 << 63))
    return rng.choice((wire.HEADER.pack(kind, size_bytes) + payload, frame[: rng.randrange(12)]))


def conversation(rng, stream):
    """All that a client sends, with at most one frame changed."""
    name = rng.choice([*REQUESTS, "receive", "unmount"])
    if name == "unmount":
        frames = [(Frame.UNMOUNTING, None), (Frame.UNMOUNTED, [b"/elsewhere"])]
    else:
        frames = [(Frame.REQUEST, {"name": name, "arguments": REQUESTS[name]})]
    if name == "receive":
        frames += [(Frame.DATA, stream), (Frame.DATA, b"")]
    sent, at = [wire.encode(*frame) for frame in frames], rng.randrange(len(frames))
    if rng.random() < 0.95:
        sent[at] = mutated_frame(rng, *frames[at])
    return b"" if wire.encode(Frame.UNMOUNTED, []) in sent else b"".join(sent)  # That would end it.


def replies_to(mounted, data, files=()):
    (name,) = address.find_addresses(
        key=address.image_key(str(mounted.image)), device=mount_table.at(str(mounted.path)).device
    )
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as reader:
        connection.settimeout(TIMEOUT_SECONDS)
        connection.connect(name)
        with suppress(ConnectionError):
            sent_bytes = socket.send_fds(connection, [data], files) if files and data else 0
            connection.sendall(data[sent_bytes:])
            connection.shutdown(socket.SHUT_WR)
        replies = []
        with suppress(ConnectionResetError):  # It hung up without reading all that we sent.
            while header := reader.read(wire.HEADER.size):
                number, size_bytes = wire.HEADER.unpack(header)
                replies.append((Frame(number), wire.decode(Frame(number), reader.read(size_bytes))))
                assert len(replies) < MAX_REPLIES
        return replies


def peak_bytes(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


@contextmanager
def naming(first_seed, seed):
    try:
        yield
    except Exception as error:
        error.add_note(f"to replay it: FUSEFS_FUZZ_SEEDS={first_seed}:{seed + 1}")
        raise


def test_every_request_is_fuzzed():
    assert REQUESTS.keys() == {
        name for name, it in COMMANDS.items() if it.function.__module__.startswith("fusefs.")
    }


def test_any_payload_decodes_or_is_refused():
    outcomes = Counter()
    for seed in SEEDS:
        with naming(seed, seed):
            rng = random.Random(seed)
            frame = mutated_frame(rng, Frame.REQUEST, rng.choice(list(REQUESTS.values())))
            try:
                wire.decode(Frame.REQUEST, frame[wire.HEADER.size :])
                outcomes["decoded"] += 1
            except OSError as error:
                outcomes[error.errno] += 1
    assert outcomes.keys() <= {"decoded", errno.EPROTO}


def test_no_frames_harm_a_daemon(mounted, mounts, tmp_path):
    (mounted.path / "folder").mkdir()
    (mounted.path / "kept").write_bytes(b"kept" * 5000)
    target.run(str(mounted.path), named("create_snapshot", {"name": b"first", "branch": None}))
    stream, outcomes = send(two_snapshots().volume, b"one"), Counter()
    (tmp_path / "archive").write_bytes(bytes(1024))
    before_bytes = peak_bytes(mounted.pid)
    descriptor_count = len(os.listdir(f"/proc/{mounted.pid}/fd"))
    with open(tmp_path / "archive", "rb") as archive:
        for seed in SEEDS:
            with naming(SEEDS[0], seed):
                rng = random.Random(seed)
                files = [archive.fileno()] * rng.choice((0, 1, 1, 1, 2, 40))
                kind, value = replies_to(mounted, conversation(rng, stream), files)[-1]
                if kind is Frame.ERROR:
                    assert value[0] != errno.EIO and value[1] and "\n" not in value[1], value
                outcomes[value[0] if kind is Frame.ERROR else kind.name] += 1
                assert "Traceback" not in mounts.log_text()
                assert peak_bytes(mounted.pid) < before_bytes + MAX_GROWTH_BYTES
                assert (mounted.path / "kept").read_bytes() == b"kept" * 5000
    assert len(os.listdir(f"/proc/{mounted.pid}/fd")) <= descriptor_count + 1
    assert mounted.info()["failure"] is None
    if len(SEEDS) >= 1000:
        assert outcomes["RESULT"] > 50 and outcomes[errno.EPROTO] > 50 and len(outcomes) > 6


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("delete_tree", {"kind": "main", "name": b""}),
        ("clone", {"uid": 1 << 32}),
        ("create_snapshot", {"name": "text"}),
    ],
)
def test_an_impossible_argument_is_refused_before_anything_changes(mounted, name, changes):
    (mounted.path / "kept").write_bytes(b"kept")
    request = {"name": name, "arguments": REQUESTS[name] | changes}
    kind, (code, *_) = replies_to(mounted, wire.encode(Frame.REQUEST, request))[-1]
    assert (kind, code) == (Frame.ERROR, errno.EPROTO)
    assert os.listdir(mounted.path) == ["kept"]
