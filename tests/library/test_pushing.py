"""Pushing and pulling through the library, and temporary forks."""

import errno
import os
import random
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import pytest

import fusefs
import fusefs.cli
from fusefs.commands import pushing
from fusefs.commands.attachments import attach_fork, detach_fork, list_forks
from fusefs.control import forking, target
from fusefs.control.forking import create_fork
from fusefs.control.images.opening import make_image
from fusefs.jobs import finish
from fusefs.library.performing import steps_in
from fusefs.storage import Settings
from fusefs.storage.file_block.cipher import KdfCost
from tests.commands.running import steps_on
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.tree.merge.workbench import Editor, scramble, state_of
from tests.model.driver import Driver, open_volume, problems_in

TEXT = "".join(f"line {number}\n" for number in range(12))
BIG = random.Random(0).randbytes(3 << 20)


@pytest.fixture
def origin(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    path = tmp_path / "origin.img"
    with fusefs.open(path, create=True) as fs:
        (fs.root / "a").write_text(TEXT)
    yield path
    assert not problems_in(path.read_bytes())


@pytest.fixture
def fork(origin, tmp_path):
    create_fork(str(origin), str(tmp_path / "fork.img"), name=b"mine")
    with fusefs.open(tmp_path / "fork.img") as fs:
        yield fs
    assert fusefs.cli.main(["fsck", str(tmp_path / "fork.img")]) == 0


def texts(image, top=""):
    with fusefs.open(image, readonly=True) as fs:
        root = fs.root / top
        return {str(it.relative_to(root)): it.read_text() for it in root.rglob("*") if it.is_file()}


def put(image, path, text):
    with fusefs.open(image) as fs:
        (fs.root / path).write_text(text)


def forks_of(origin):
    return [facts["name"] for facts in target.run(str(origin), list_forks())]


def kept(tmp_path):
    return list((tmp_path / "state/fusefs/forks").iterdir())


def ask(fork, request, **streams):
    return finish(steps_in(fork._session, request), **streams)


def prepared(fork, branch=None):
    """A push that has left the fork, and can be delivered any number of times."""
    begun, pieces = ask(fork, pushing.begin_push(True)), []
    ask(fork, pushing.send_push(begun["uuid"]), write=pieces.append)
    request = pushing.take_push(begun["ticket"], begun["uuid"], branch, False, False)

    def deliver(run):
        left = iter(pieces)
        return run(request, read=lambda _: next(left, b""))

    deliver.size_bytes = sum(map(len, pieces))
    return deliver


def test_jobs_that_make_one_folder_all_land_and_leave_nothing(origin, tmp_path):
    def job(number):
        with fusefs.fork(origin) as fs:
            (fs.root / "new/deep").mkdir(parents=True, exist_ok=True)
            (fs.root / f"new/deep/{number}").write_text(str(number))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(job, range(6)))
    assert texts(origin, "new/deep") == {str(number): str(number) for number in range(6)}
    assert forks_of(origin) == kept(tmp_path) == []


def test_a_folder_that_two_made_keeps_the_first_mode(origin, fork):
    (fork.root / "new").mkdir(0o700)
    (fork.root / "new/mine").write_text("mine")
    with fusefs.open(origin) as fs:
        (fs.root / "new").mkdir(0o755)
    with pytest.warns(UserWarning, match="keeps the mode"):
        fork.push()
    assert texts(origin, "new") == {"mine": "mine"}


def test_a_block_that_ends_well_pushes_what_its_open_files_hold(origin):
    with pytest.raises(SystemExit), fusefs.fork(origin) as fs:
        (fs.root / "unclosed").open("w").write("dropped")
        file = (fs.root / "open").open("w")
        file.write("buffered")
        sys.exit(0)
    with fusefs.fork(origin) as fs:
        (fs.root / "closed").write_text("first")
        fs.close()
    assert texts(origin) == {
        "a": TEXT,
        "open": "buffered",
        "unclosed": "dropped",
        "closed": "first",
    }


def test_a_block_that_fails_pushes_nothing(origin, tmp_path):
    with pytest.raises(ZeroDivisionError, match="was dropped"), fusefs.fork(origin) as fs:
        (fs.root / "half").write_text(str(1))
        raise ZeroDivisionError
    assert (texts(origin), forks_of(origin), kept(tmp_path)) == ({"a": TEXT}, [], [])


@pytest.mark.parametrize("is_explicit", [False, True])
def test_a_failed_push_names_the_file_that_keeps_the_work(origin, is_explicit):
    with pytest.raises(fusefs.ConflictError) as raised, fusefs.fork(origin) as fs:
        (fs.root / "a").write_text(TEXT.replace("line 1\n", "mine\n"))
        (fs.root / "b").write_text("too")
        put(origin, "a", theirs := TEXT.replace("line 9", "theirs"))
        if is_explicit:
            fs.push()
    assert (raised.value.paths, texts(origin)) == (["a"], {"a": theirs})
    assert raised.value.filename in str(raised.value)
    with fusefs.open(raised.value.filename) as fs:
        assert fs.push(merge=True) == [fusefs.Change("M", "a"), fusefs.Change("A", "b")]
    assert texts(origin) == {"a": theirs.replace("line 1\n", "mine\n"), "b": "too"}


def test_work_on_a_branch_keeps_a_temporary_fork(origin, tmp_path):
    with fusefs.fork(origin) as fs:
        (fs.branch("merged") / "b").write_text("1")
        fs.merge("merged")
    assert kept(tmp_path) == []
    with pytest.warns(UserWarning, match="branch 'side'.*is kept"), fusefs.fork(origin) as fs:
        (fs.branch("side") / "c").write_text("2")
        (fs.root / "d").write_text("3")
    assert texts(origin) == {"a": TEXT, "b": "1", "d": "3"}
    with fusefs.open(*kept(tmp_path)) as fs:
        fs.merge("side")
        assert fs.push() == [fusefs.Change("A", "c")]


@pytest.mark.filterwarnings("ignore:the origin had no")
def test_a_temporary_fork_for_a_branch_never_leads_to_the_main_tree(origin):
    with (
        pytest.raises(fusefs.ConflictError, match="--merge --branch=review`"),
        fusefs.fork(origin, merge=True, branch="review") as fs,
    ):
        (fs.root / "b").write_text("1")
        fs.push()
        put(origin, ".branches/review/b", "theirs")
        (fs.root / "b").write_text("2")
    assert texts(origin) == {"a": TEXT}


def test_the_origin_keeps_what_pushes_replace_by_its_policy(origin, fork):
    def snapshots():
        with fusefs.open(origin, readonly=True) as fs:
            return [
                {it.name: it.read_text() for it in top.iterdir()} for top in fs.snapshots().values()
            ]

    assert fusefs.cli.main(["set", str(origin), "keep=last:2"]) == 0
    assert fusefs.cli.main(["snapshot", "create", str(origin), "--automatic"]) == 0
    (fork.root / "a").rename(fork.root / "b")
    (fork.root / "new").write_text("0")
    fork.push()
    assert snapshots() == [{"a": TEXT}]
    for text in "12":
        (fork.root / "new").write_text(text)
        fork.push()
    (fork.root / "b").unlink()
    fork.push()
    assert snapshots() == [{"a": TEXT}, {"b": TEXT, "new": "1"}, {"b": TEXT, "new": "2"}]
    assert fusefs.cli.main(["snapshot", "prune", str(origin)]) == 0
    assert len(snapshots()) == 3


def test_an_origin_that_lost_a_push_is_not_called_up_to_date(origin, fork):
    older = origin.read_bytes()
    (fork.root / "b").write_text("1")
    fork.push()
    assert fork.push() == []
    origin.write_bytes(older)
    with pytest.raises(OSError, match="put back from a backup"):
        fork.push()


def test_a_conflict_of_a_pull_keeps_the_work_too(origin):
    with pytest.raises(fusefs.ConflictError) as raised, fusefs.fork(origin) as fs:
        (fs.root / "a").write_text("mine\n")
        put(origin, "a", "theirs\n")
        fs.pull()
    assert "mine" in texts(raised.value.filename)["a"]


def test_an_image_of_format_1_is_upgraded_by_its_first_fork(origin):
    shutil.copy(Path(__file__).parents[1] / "samples/format-1/snapshots.img", origin)
    with pytest.warns(UserWarning, match="older versions refuse"), fusefs.fork(origin) as fs:
        (fs.root / "pushed").mkdir()
        (fs.root / "pushed/a").write_text("new")
    assert texts(origin, "pushed") == {"a": "new"}


def test_an_encrypted_origin(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    quick = Settings(kdf=KdfCost(8, 1, 1))
    make_image(str(tmp_path / "secret.img"), quick, passphrase=lambda: "sesame")
    with fusefs.fork(tmp_path / "secret.img", passphrase="sesame") as fs:
        (fs.root / "a").write_text("hidden")
        assert fs.info()["encrypted"]
    with fusefs.open(tmp_path / "secret.img", passphrase="sesame") as fs:
        assert (fs.root / "a").read_text() == "hidden"


def test_a_pull_leaves_conflicts_and_a_push_waits_until_they_are_settled(origin, fork):
    (fork.root / "a").write_text("mine\n")
    put(origin, "a", "theirs\n")
    with pytest.raises(fusefs.ConflictError, match="the pull left"):
        fork.pull()
    assert "<<<<<<< the fork" in (fork.root / "a").read_text()
    assert [(it / "a").read_text() for it in fork.snapshots().values()] == ["mine\n"]
    for again in (fork.push, fork.pull):
        with pytest.raises(fusefs.ConflictError, match="to settle"):
            again()
    (fork.root / "a").write_text("both\n")
    fork.push()
    assert (texts(origin), fork.push(), fork.pull()) == ({"a": "both\n"}, [], None)


def test_only_the_change_is_sent(origin, fork):
    (fork.root / "big").write_bytes(BIG)
    fork.push()
    put(origin, "theirs", "new")
    fork.pull()
    assert target.run(str(origin), list_forks())[0]["held_bytes"] < 100_000
    with (fork.root / "big").open("r+b") as file:
        file.seek(1 << 20)
        file.write(b"changed")
    (fork.root / "big").rename(fork.root / "moved")
    assert prepared(fork).size_bytes < 100_000
    assert fork.push() == [fusefs.Change("R", "moved", "big"), fusefs.Change("M", "moved")]
    with fusefs.open(origin) as fs:
        assert (fs.root / "moved").read_bytes() == (fork.root / "moved").read_bytes()


@pytest.mark.parametrize("undo", ["rollback", "rollback past a deleted snapshot", "promote"])
@pytest.mark.filterwarnings("ignore:promoting")
def test_undoing_a_pull_does_not_undo_the_work_of_others(origin, fork, undo):
    (fork.root / "mine").write_text("1")
    fork.snapshot("early")
    fork.branch("early")
    put(origin, "theirs", "2")
    kept_as = fork.pull()
    if "deleted" in undo:
        fork.delete_snapshot(kept_as)
    (fork.promote if undo == "promote" else fork.rollback)("early")
    with pytest.raises(OSError, match="pull` first"):
        fork.push()
    fork.pull()
    fork.push()
    assert texts(origin) == {"a": TEXT, "mine": "1", "theirs": "2"}


def test_a_push_to_a_branch_leaves_the_main_tree_to_get_it_later(origin, fork):
    (fork.root / "one").write_text("1")
    with pytest.warns(UserWarning, match="makes it"):
        fork.push(branch="review")
    put(origin, ".branches/review/one", "reviewed")
    (fork.root / "two").write_text("2")
    assert fork.push(branch="review") == [fusefs.Change("A", "two")]
    assert texts(origin, ".branches/review") == {"a": TEXT, "one": "reviewed", "two": "2"}
    assert texts(origin) == {"a": TEXT}
    fork.push()
    assert texts(origin) == {"a": TEXT, "one": "1", "two": "2"}


@pytest.mark.parametrize("branch", [None, b"b"])
@pytest.mark.filterwarnings("ignore:the origin had no")
def test_a_request_that_comes_late_does_nothing(origin, fork, branch):
    (fork.root / "a").write_text("first")
    late = prepared(fork, branch)
    (fork.root / "a").write_text("second")
    fork.push(branch=branch and "b")
    assert late(partial(target.run, str(origin)))["merged"] is None
    assert texts(origin, ".branches/b" if branch else "") == {"a": "second"}


def test_a_lost_reply_applies_nothing_twice(origin, fork):
    (fork.root / "gone").write_text("1")
    prepared(fork)(partial(target.run, str(origin)))
    with fusefs.open(origin) as fs:
        (fs.root / "gone").unlink()
    (fork.root / "later").write_text("2")
    with pytest.warns(UserWarning, match="not applied again"):
        assert fork.push() == [fusefs.Change("A", "later")]
    assert texts(origin) == {"a": TEXT, "later": "2"}


def test_an_answer_tells_only_of_a_slot_that_is_durable(origin, fork):
    """A daemon commits aside, so a repeat may find the slot applied and not yet synced."""
    (fork.root / "a").write_text("pushed")
    deliver, io = prepared(fork), FaultyPageIO(origin.read_bytes())
    fs = open_volume(io)
    fs.postpones_commits = True
    assert deliver(lambda request, read: finish(steps_on(fs, request), read=read))["slot"] == 1
    after = open_volume(FaultyPageIO(io.cut_now(fate=Fate.DROP_ALL)))
    again = deliver(lambda request, read: finish(steps_on(after, request), read=read))
    assert (again["slot"], again["merged"]) == (1, None)


def test_a_copy_of_a_fork_cannot_push_after_the_other(origin, fork, tmp_path):
    shutil.copy(tmp_path / "fork.img", tmp_path / "copy.img")
    (fork.root / "a").write_text("first")
    fork.push()
    with fusefs.open(tmp_path / "copy.img") as copy:
        (copy.root / "b").write_text("second")
        with pytest.raises(OSError, match="a copy of the fork"):
            copy.push()
    assert texts(origin) == {"a": "first"}


def test_a_fork_that_was_deleted_cannot_push_as_its_namesake(origin, tmp_path):
    create_fork(str(origin), str(tmp_path / "old.img"), name=b"old")
    with fusefs.open(tmp_path / "old.img") as fs:
        (fs.root / "b").write_text("late")
        late = prepared(fs)
    target.run(str(origin), detach_fork(b"old", None))
    target.run(str(origin), attach_fork(b"old", os.urandom(16), None))
    with pytest.raises(OSError, match="no longer attached"):
        late(partial(target.run, str(origin)))


def test_a_fork_that_is_not_attached_pulls_and_does_not_push(origin, tmp_path, monkeypatch):
    with fusefs.open(origin) as fs:
        fs.snapshot("published")
    with monkeypatch.context() as patch:
        patch.setattr(forking, "attach_fork", Mock(side_effect=OSError(errno.EROFS, "no")))
        create_fork(str(origin), str(tmp_path / "reader.img"))
        with pytest.raises(OSError, match="no"), fusefs.fork(origin):
            pytest.fail("its work could never be pushed")
    with fusefs.open(tmp_path / "reader.img") as fs:
        (fs.root / "mine").write_text("1")
        put(origin, "new", TEXT)
        fs.pull()
        (fs.root / "new").write_text(TEXT.replace("line 1\n", "mine\n"))
        put(origin, "new", theirs := TEXT.replace("line 9", "theirs"))
        fs.pull()
        assert fs.pull() is None
        with pytest.raises(PermissionError, match="could only read"):
            fs.push()
    both = theirs.replace("line 1\n", "mine\n")
    assert texts(tmp_path / "reader.img") == {"a": TEXT, "mine": "1", "new": both}


def test_a_fork_and_its_origin_agree_after_any_changes(origin, fork):
    rng, agreed = random.Random(0), 0
    mine = Editor(Driver(fork._session.fs), b"")
    assert mine("mkdir d; mkdir d/s; put d/f; put d/s/g; setfattr d/f k v")
    for turn in range(int(os.environ.get("FUSEFS_PUSH_TURNS", 12))):
        with fork._session.lock:
            scramble(rng, mine, f"mine{turn}-")
        with fusefs.open(origin) as fs, fs._session.lock:
            scramble(rng, Editor(Driver(fs._session.fs), b""), f"theirs{turn}-")
        with suppress(fusefs.ConflictError):
            fork.push(merge=True)
            agreed += 1
        try:
            fork.pull()
        except fusefs.ConflictError:
            for path in sorted(fork.root.rglob("*"), reverse=True):
                if ".fusefs-conflict" in path.name:
                    path.rmtree() if path.is_dir(follow_symlinks=False) else path.unlink()
                elif path.is_file(follow_symlinks=False) and b"<<<<<<<" in path.read_bytes():
                    path.write_text(f"settled {turn}\n")
        fork.push()
        with fusefs.open(origin, readonly=True) as fs, fork._session.lock:
            assert mine.state() == state_of(fs._session.fs.main), turn
    assert agreed


def test_refusals(origin, fork):
    (fork.root / "b").write_text("kept")
    with fork.transaction(), pytest.raises(OSError, match="transaction"):
        fork.push()
    with fusefs.open(origin) as fs:
        with pytest.raises(OSError, match="not a fork"):
            fs.push()
        with pytest.raises(OSError, match=r"after 0\.1 s") as raised:
            fork.push(wait=0.1)
        assert raised.value.errno == errno.EBUSY
        fs.resize("4M")
    (fork.root / "big").write_bytes(BIG + BIG[::-1])
    with pytest.raises(OSError, match=r"[Nn]o space|full"):
        fork.push()
    assert texts(origin) == {"a": TEXT}
    (fork.root / "big").unlink()
    fork.sync()
    moved = origin.rename(origin.with_name("moved.img"))
    with pytest.raises(OSError, match="--origin"):
        fork.pull()
    moved.rename(origin)
    assert fork.push() == [fusefs.Change("A", "b")]


def test_merging_is_not_offered_for_a_conflict_that_it_would_only_move(origin, tmp_path, capsys):
    """Without --merge the conflict is the whole repository's, and with it one ref's."""

    def commit(image, value):
        with fusefs.open(image) as fs:
            (fs.root / ".git/refs/heads").mkdir(parents=True, exist_ok=True)
            (fs.root / ".git/HEAD").write_text("ref: refs/heads/main\n")
            (fs.root / ".git/refs/heads/main").write_text(value * 40 + "\n")

    mine = str(tmp_path / "fork.img")
    commit(origin, "a")
    create_fork(str(origin), mine, name=b"mine")
    commit(origin, "b")
    commit(mine, "c")
    assert fusefs.cli.main(["push", mine, "--merge"]) == 1
    assert ".git/refs/heads/main" in capsys.readouterr().out
    assert fusefs.cli.main(["push", mine]) == 1
    out, err = capsys.readouterr()
    assert ".git" in out and "--merge" not in out + err
