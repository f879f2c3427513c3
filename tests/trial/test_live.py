"""Trials that rest on the host: a lazy folder, and a home folder that is staged around one."""

import json
import os
import shlex
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from fusefs.cli import main
from fusefs.cli.trial.outside import HEADING
from fusefs.control import unmount
from fusefs.fs.lazy.overlay import SMALL_BYTES
from fusefs.trial.folder import scan
from fusefs.trial.keeping.apply import FolderEdit
from fusefs.trial.state.state import FolderState
from tests.trial.conftest import GIT, Project, shell
from tests.trial.operations import contents, shake

SEEDS = range(*map(int, os.environ.get("FUSEFS_TRIAL_SEEDS", "0:2").split(":")))


class Guarded(Project):
    """It lies in a scratch home. Another folder is staged on another file system."""

    def __init__(self, home, other):
        (home / "src/project").mkdir(parents=True)
        super().__init__(home / "src/project")
        self.home, self.other = home, other

    def enter(self, name=None, *, lazy=False):
        """The copies of the home and of the other folder."""
        copy = self.begin(name, lazy=lazy, staged=[str(self.home), str(self.other)])
        trial = self.state.load().trials[-1]
        top = copy.parents[trial.place.count(b"/")]
        return [top / os.path.relpath(it, trial.top) for it in (self.home, self.other)]

    def held(self, **options):
        return contents(self.home, **options), contents(self.other, **options)


@pytest.fixture
def guarded(tmp_path, mounts, monkeypatch):
    for name, value in (GIT | {"HOME": str(tmp_path / "home")}).items():
        monkeypatch.setenv(name, value)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        made = Guarded(tmp_path / "home", Path(other))
        yield made
        try:
            made.release()
        finally:
            with suppress(OSError):
                unmount.unmount(made.state.mount_point)
    assert main(["fsck", made.state.image]) == 0


def timeless(folder):
    return contents(folder, times=False)


def without_links(described):
    return {path: (*item[:3], *item[4:]) for path, item in described.items()}


def test_keeping_a_lazy_trial_equals_running_directly_while_the_host_changes(project, tmp_path):
    twin = tmp_path / "twin"
    for top in (project.path, twin):
        for name in ("work", "elsewhere"):
            (top / name).mkdir(parents=True)
    for seed in SEEDS:
        for top in (project.path, twin):
            shake(top / "work", f"folder {seed}", 25)
        copy = project.begin(lazy=True)
        for top, host in ((copy, project.path), (twin, twin)):
            shake(host / "elsewhere", f"during {seed}", 5)
            shake(top / "work", seed, 25)
            shake(host / "elsewhere", f"after {seed}", 5)
        before = timeless(project.path)
        assert project.trial("keep") == 0, seed
        assert timeless(project.path) == timeless(twin), seed
        assert project.trial("undo") == 0, seed
        assert timeless(project.path) == before, seed
        assert project.trial("keep") == 0, seed
        assert timeless(project.path) == timeless(twin), seed
        assert not project.names()


def test_keeping_what_lies_outside_equals_running_directly(guarded, tmp_path):
    home, other = guarded.home, guarded.other
    twins = tmp_path / "twin-home", tmp_path / "twin-other"
    twins[1].mkdir(mode=0o700)
    for top in (home, twins[0]):
        for name in ("src/project", "papers", "elsewhere"):
            (top / name).mkdir(parents=True, exist_ok=True)

    def work(home, other, seed, count):
        for index, folder in enumerate((home / "src/project", home / "papers", other)):
            shake(folder, f"{seed} {index}", count)

    for seed in SEEDS:
        for tops in ((home, other), twins):
            work(*tops, f"before {seed}", 12)
        copies = guarded.enter(lazy=bool(seed % 2))
        for tops, host in ((copies, home), (twins, twins[0])):
            work(*tops, seed, 12)
            shake(host / "elsewhere", f"host {seed}", 5)
        before, expected = guarded.held(times=False), tuple(map(timeless, twins))
        if seed % 3:
            outside = contents(home / "papers"), contents(other)
            assert guarded.trial("keep") == 0, seed
            assert timeless(guarded.path) == timeless(twins[0] / "src/project"), seed
            assert (contents(home / "papers"), contents(other)) == outside, seed
        assert guarded.trial("keep", "--outside") == 0, seed
        assert guarded.held(times=False) == expected, seed
        for _ in range(1 + bool(seed % 3)):
            assert guarded.trial("undo") == 0, seed
        assert guarded.held(times=False) == before, seed
        assert guarded.trial("keep", "--outside") == 0, seed
        assert guarded.held(times=False) == expected, seed
        assert not guarded.names()


def test_whatever_the_host_does_to_the_same_files_none_of_its_bytes_is_lost(project):
    outcomes = set()
    shake(project.path, "start", 60)
    for seed in SEEDS:
        start = without_links(timeless(project.path))
        shake(project.begin(lazy=True), seed, 8)
        shake(project.path, f"folder {seed}", 3 * seed % 12)
        before, ours = contents(project.path), without_links(timeless(project.path))
        outcomes.add(code := project.trial("keep"))
        if code:
            assert contents(project.path) == before, seed
            assert project.trial("discard") == 0, seed
            continue
        kept = {item[-1] for item in timeless(project.path).values()}
        for path, item in ours.items():
            is_hosts = item[-1] not in [it[-1] for it in start.values()]
            assert not is_hosts or item[-1] in kept, (seed, path)
    assert 0 in outcomes


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize(
    "trial", ["echo 2 >> d/a", "sed -i s/1/2/ d/a", "rm d/a", "rm -r d", "mv b d/a"]
)
def test_a_file_that_the_host_changed_too_is_a_conflict(project, capsys, trial):
    shell(project.path, "mkdir d; echo 1 > d/a; echo b > b")
    shell(project.begin(lazy=True), trial)
    shell(project.path, "cp -p d/a ../old; echo 3 > d/a; touch -r ../old d/a")
    before = contents(project.path)
    assert project.trial("keep") == 1
    assert "conflict" in capsys.readouterr().err
    assert contents(project.path) == before
    assert project.trial("keep", "--force") == project.trial("undo") == 0
    assert (project.path / "d/a").read_text() == "3\n"


def test_an_edit_of_a_file_that_the_trial_renamed_or_gave_a_mode_needs_a_merge(project, capsys):
    shell(project.path, "echo 1 > a; seq 50000 > b")
    shell(project.begin(lazy=True), "mv a c; chmod +x b")
    shell(project.path, "echo 2 >> a; echo end >> b")
    assert project.trial("keep", "--json") == 1
    assert len(json.loads(capsys.readouterr().out)["conflicts"]) == 2
    assert project.trial("keep", "--merge") == 0
    assert shell(project.path, "test -x b; ls; cat c; tail -1 b") == "b\nc\n1\n2\nend\n"


def test_a_lazy_trial_is_merged_updated_and_kept_in_parts_without_a_scan(project, monkeypatch):
    shell(project.path, "seq 9 > a; seq 9 > b; echo 1 > c; mkdir -p far/away; echo 1 > far/away/f")
    looked, look = set(), scan.Scan.look

    def noting(self, folder, prefix, names):
        looked.add((prefix, names is None))
        return look(self, folder, prefix, names)

    monkeypatch.setattr(scan.Scan, "look", noting)
    shell(project.begin("t", lazy=True), "sed -i 1s/1/one/ a b; mv c d")
    shell(project.path, "echo 10 >> a; echo 10 >> b")
    assert project.trial("keep", "--merge", "--path", "a") == 0
    assert shell(project.path, "sed -n '1p;$p' a; head -1 b; ls") == "one\n10\n1\na\nb\nc\nfar\n"
    assert project.trial("update") == 0
    assert shell(project.begin("t"), "tail -1 a") == "10\n"
    assert shell(project.begin("t"), "sed -n '1p;$p' b; cat d far/away/f") == "one\n10\n1\n1\n"
    assert project.trial("keep") == 0
    assert shell(project.path, "sed -n '1p;$p' b; ls") == "one\n10\na\nb\nd\nfar\n"
    assert project.trial("undo") == 0
    assert looked == {(b"", False)}


def test_a_lazy_trials_commits_are_kept_and_not_undone_from_under_later_ones(project):
    shell(project.path, "git init -q -b main; echo 1 > a; git add a; git commit -qm first")
    shell(project.begin(lazy=True), "echo 2 > a; git commit -qam second; echo 3 > b")
    assert project.trial("keep", "--as-branch", "tried") == 0
    assert shell(project.path, "git show tried:a tried:b; git branch -qD tried") == "2\n3\n"
    assert project.trial("keep") == 0
    assert shell(project.path, "git fsck --no-dangling; git log --format=%s") == "second\nfirst\n"
    shell(project.path, "git branch later")
    assert project.trial("undo") == 1
    shell(project.path, "git fsck")


def test_what_lies_outside_is_shown_named_and_left_by_a_plain_keep(guarded, capsys):
    shell(guarded.home, "echo 1 > .bashrc; mkdir papers; cd papers; touch 1 2 3 4 5 6")
    shell(guarded.path, "echo 1 > main.py")
    home, _ = guarded.enter("t")
    shell(home, "echo 2 >> .bashrc; rm -r papers; echo 2 > src/project/main.py")
    assert guarded.trial("diff") == 0
    outside = f"{HEADING}\nD\t~/papers/  (6 files)\nM\t~/.bashrc\n"
    assert capsys.readouterr().out == "M\tmain.py\n" + outside
    assert guarded.trial("diff", "--json") == 0
    listed = [(it["path"], it.get("outside")) for it in json.loads(capsys.readouterr().out)]
    assert listed[:3] == [("main.py", None), ("~/papers", True), ("~/papers/1", True)]
    assert guarded.trial("diff", "--patch") == 0
    printed = capsys.readouterr()
    assert "bashrc" not in printed.out
    assert "+2" in printed.err.partition(HEADING)[2]
    assert guarded.trial("keep") == 0
    assert "stays in trial 't' (~/papers/, ~/.bashrc)" in capsys.readouterr().err
    assert shell(guarded.home, "cat .bashrc src/project/main.py papers/6") == "1\n2\n"
    assert guarded.trial("diff") == 0
    assert capsys.readouterr().out == outside
    shell(guarded.home, "echo 3 > .bashrc")
    assert guarded.trial("keep", "--outside") == 1
    assert "~/.bashrc" in capsys.readouterr().err
    assert guarded.trial("keep", "--path", "~/papers") == 1
    assert "add --outside" in capsys.readouterr().err
    assert guarded.trial("keep", "--outside", "--path", "~/papers") == 0
    assert guarded.trial("keep", "--outside", "--force") == 0
    assert shell(guarded.home, "cat .bashrc; ls") == "1\n2\nsrc\n"
    shell(guarded.home, "echo 4 > .bashrc")
    assert guarded.trial("undo", "--force") == 0
    assert guarded.trial("keep", "overwritten", "--outside", "--force") == 0
    assert (guarded.home / ".bashrc").read_text() == "4\n"


@pytest.mark.parametrize("lazy", [False, True])
def test_what_was_moved_across_the_folders_edge_is_never_lost(guarded, capsys, lazy):
    shell(guarded.home, "mkdir in src/project/out; echo 1 > in/f; echo 2 > src/project/out/g")
    shell(guarded.home, "echo 3 > stored; echo 4 > src/project/h")
    home, _ = guarded.enter(lazy=lazy)
    shell(home, "mv in src/project; mv src/project/out src/project/h .; ln stored src/project/l")
    assert guarded.trial("keep") == 0
    assert "deleted h, out, out/g: keep the outside too" in capsys.readouterr().err
    assert shell(guarded.path, "ls; cat in/f l ~/in/f; ls ~") == "in\nl\n1\n3\n1\nin\nsrc\nstored\n"
    assert guarded.trial("keep", "--outside") == 0
    assert (
        shell(guarded.home, "cat out/g h src/project/in/f; ls") == "2\n4\n1\nh\nout\nsrc\nstored\n"
    )


def test_deleting_the_whole_home_empties_the_folder_and_can_be_undone(guarded, capsys):
    shell(guarded.home, "echo 1 > .bashrc; echo 2 > src/project/a")
    before = guarded.held(times=False)
    shell(guarded.enter(lazy=True)[0], "rm -r .bashrc src")
    assert guarded.trial("diff") == 0
    assert capsys.readouterr().out.startswith(f"D\ta\n{HEADING}\nD\t~/.bashrc\n")
    assert guarded.trial("keep", "--outside") == 0
    assert shell(guarded.home, "find .") == ".\n./src\n./src/project\n"
    assert guarded.trial("undo") == 0
    assert guarded.held(times=False) == before


def test_a_keep_that_dies_between_two_file_systems_is_taken_back_on_both(guarded):
    shell(guarded.home, f"echo 1 > a; echo 1 > src/project/a; echo 1 > {guarded.other}/a")
    home, other = guarded.enter()
    shell(home, f"echo 2 > a; rm src/project/a; echo 2 > {other}/a")
    before = guarded.held(times=False)
    carry_out = FolderEdit.carry_out
    for owner, name, last in (
        (
            FolderEdit,
            "carry_out",
            lambda *given: carry_out(*given) or (given[1].moves and os._exit(7)),
        ),
        (FolderState, "save", lambda *_: os._exit(7)),
    ):
        if not (pid := os.fork()):
            setattr(owner, name, last)
            try:
                guarded.trial("keep", "--outside")
            finally:
                os._exit(1)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7
        assert guarded.held(times=False) != before
        assert guarded.trial("list") == 0
        assert guarded.held(times=False) == before
    assert guarded.trial("keep", "--outside") == 0
    assert (guarded.other / "a").read_text() == "2\n"


def test_an_update_leaves_conflicts_outside_to_be_settled_in_the_trial(guarded):
    shell(guarded.home, "echo 1 > .bashrc")
    shell(guarded.enter("t")[0], "echo 2 > .bashrc")
    shell(guarded.home, "echo 3 > .bashrc; echo 4 > src/project/new")
    assert guarded.trial("update") == guarded.trial("keep", "--outside") == 1
    home, _ = guarded.enter("t")
    assert "<<<<<<<" in (home / ".bashrc").read_text()
    shell(home, "cat src/project/new > .bashrc")
    assert guarded.trial("keep", "--outside") == 0
    assert (guarded.home / ".bashrc").read_text() == "4\n"


def test_a_git_branch_has_the_commits_of_a_worktree_whose_history_was_staged(guarded):
    shell(guarded.home, "git init -q main; cd main; git commit -qm first --allow-empty")
    shell(guarded.home / "main", "git worktree add -q ../src/project")
    home, _ = guarded.enter()
    git = f"git --git-dir {home}/main/.git/worktrees/project --work-tree ."
    shell(home / "src/project", f"echo 1 > a; {git} add a; {git} commit -qm second")
    assert guarded.trial("keep", "--as-branch", "tried") == 0
    assert shell(guarded.path, "git log --format=%s tried") == "second\nfirst\n"


def commit(folder, script, *, dies=False):
    """One that dies leaves its commit in the -wal file. Returns the table's rows."""
    code = (
        "import os, sqlite3, sys; base = sqlite3.connect('a.db'); base.executescript(sys.argv[1]);"
        "print(*(it for it, in base.execute('select * from t')), end='', flush=True);"
    ) + ("os._exit(0)" if dies else "base.close()")
    return shell(folder, shlex.join([sys.executable, "-Sc", code, script]))


def test_a_database_that_a_lazy_trial_wrote_never_takes_the_hosts_log(project):
    commit(project.path, "pragma journal_mode=wal; create table t(x)")
    commit(copy := project.begin(lazy=True), "insert into t values (1)")
    commit(project.path, "insert into t values (2)", dies=True)
    assert os.listdir(copy) == ["a.db"]
    assert commit(copy, "") == "1"
    assert project.trial("keep") == 1
    assert project.trial("keep", "--force") == 0
    assert commit(project.path, "") == "1"


@pytest.mark.parametrize("size_bytes", [0, SMALL_BYTES])
def test_a_log_that_a_lazy_trial_wrote_stays_with_its_database(project, size_bytes):
    filler = f"create table u as select zeroblob({size_bytes})"
    commit(project.path, f"pragma journal_mode=wal; create table t(x); {filler}")
    commit(project.begin(lazy=True), "insert into t values (1)", dies=True)
    assert project.trial("keep", "-n") == 0
    commit(project.path, "insert into t values (2)")
    assert project.trial("keep") == 1
    assert project.trial("keep", "--force") == 0
    assert commit(project.path, "") == "1"


def test_deleting_only_a_log_in_a_lazy_trial_leaves_the_database(project):
    commit(project.path, "pragma journal_mode=wal; create table t(x)")
    commit(project.path, "insert into t values (1)", dies=True)
    shell(project.begin(lazy=True), "rm a.db-wal a.db-shm")
    assert project.trial("keep") == 0
    assert os.listdir(project.path) == ["a.db"]
    assert project.trial("undo") == 0
    assert commit(project.path, "") == "1"


def test_a_full_path_is_excluded_as_a_shell_spells_it(guarded, capsys):
    shell(guarded.home, "mkdir papers; touch papers/1 src/project/a src/project/b")
    shell(guarded.enter()[0], "rm -r papers src/project/*; touch new")
    assert guarded.trial("keep", "--outside", "--exclude", str(guarded.home)) == 1
    paths = f"{guarded.home}/papers/", guarded.path / "a", "typo"
    assert guarded.trial("keep", "--outside", *(f"--exclude={it}" for it in paths)) == 0
    assert shell(guarded.home, "find * -type f | sort") == "new\npapers/1\nsrc/project/a\n"
    assert capsys.readouterr().err.count("matches none") == 1


def test_undo_after_a_rollback_past_the_keep_invents_no_deletion(guarded):
    shell(guarded.home, "mkdir dot; echo old > dot/rc; touch paper")
    home, _ = guarded.enter("t")
    shell(home, "echo 1 > src/project/a")
    assert guarded.trial("snapshot", "--label", "early") == 0
    shell(home, "echo new > dot/rc; rm paper")
    assert guarded.trial("keep", "--outside", "--exclude", "~/paper") == 0
    assert guarded.trial("rollback", "--to", "early") == guarded.trial("undo") == 0
    assert guarded.trial("keep", "t", "--outside") == 0
    assert shell(guarded.home, "cat dot/rc paper src/project/a") == "old\n1\n"
    assert guarded.trial("keep", "--outside", "--path", "~/dot") == 0
    assert shell(guarded.home, "cat dot/rc") == "new\n"


@pytest.mark.parametrize("is_home", [True, False])
def test_a_path_is_chosen_through_a_symlink_to_the_home(guarded, monkeypatch, capsys, is_home):
    (link := guarded.home.with_name("link")).symlink_to(guarded.home)
    monkeypatch.setenv("HOME", str(link if is_home else guarded.home))
    shell(guarded.enter()[0], "touch chosen other")
    assert guarded.trial("diff", "--path", str(link / "chosen")) == 0
    assert capsys.readouterr().out.endswith("ask:\nA\t~/chosen\n")
    assert guarded.trial("keep", "--outside", "--path", str(link / "chosen")) == 0
    assert shell(guarded.home, "ls") == "chosen\nsrc\n"


def test_undo_names_the_steps_that_lack_what_it_brought_back(guarded, capsys):
    home, _ = guarded.enter("t")
    shell(home, "echo 1 > first; echo 2 > second")
    assert guarded.trial("snapshot", "--label", "early") == 0
    assert guarded.trial("keep", "--outside", "--path", "~/first") == 0
    assert guarded.trial("snapshot", "--label", "between") == guarded.trial("undo") == 0
    assert "not in its steps between: a rollback" in capsys.readouterr().err


def test_a_path_is_excluded_with_brackets_from_above_and_through_a_symlink(guarded):
    names = "'pics [2020]' src/beside real/rc 'src/project/[id]'"
    shell(guarded.home, f"mkdir real; touch {names} gone; ln -s real link")
    shell(guarded.enter()[0], f"rm {names} gone")
    paths = guarded.home / "pics [2020]", "../beside", "~/link/rc", "[id]"
    assert guarded.trial("keep", "--outside", *(f"--exclude={it}" for it in paths)) == 0
    shell(guarded.home, f"ls {names} && test ! -e gone")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_repository_that_both_worked_in_needs_a_merge(guarded, capsys, lazy):
    shell(guarded.home / "src", "git init -q -b main; git commit -qm first --allow-empty")
    shell(guarded.enter(lazy=lazy)[0] / "src", "git branch tried")
    shell(guarded.home / "src", "git status; touch .git/FETCH_HEAD")
    assert guarded.trial("keep", "--outside") == guarded.trial("undo") == 0
    shell(guarded.home / "src", "git commit -qm second --allow-empty")
    assert guarded.trial("keep", "--outside") == 1
    assert "conflict\t~/src/.git\t" in capsys.readouterr().err
    assert guarded.trial("keep", "--outside", "--merge") == guarded.trial("undo") == 0
    assert guarded.trial("snapshot", "--label", "old") == guarded.trial("update") == 0
    assert guarded.trial("keep", "--outside", "-n") == guarded.trial("rollback", "--to", "old") == 0
    assert guarded.trial("keep", "--outside") == 1
    assert guarded.trial("update") == guarded.trial("keep", "--outside") == 0
    assert shell(guarded.home / "src", "git log --format=%s tried..main") == "second\n"


def test_going_back_in_names_an_outdated_copy_and_no_kept_one(guarded):
    shell(guarded.home, "echo 1 > .bashrc; git init -q src/project")
    commits = "echo 1 >> a; git add a; git commit -qm more"
    shell(guarded.enter("t", lazy=True)[0], f"echo 2 >> .bashrc; cd src/project; {commits}")
    assert guarded.trial("keep") == 0
    shell(guarded.enter("t")[0] / "src/project", "git tag one")
    assert guarded.trial("keep") == 0
    assert not guarded.warnings
    shell(guarded.home, "echo 3 > .bashrc")
    guarded.enter("t")
    assert "is stale" in guarded.warnings[0]
    assert "(~/.bashrc)" in guarded.warnings[0]


def test_a_moved_file_whose_original_is_gone_does_not_hold_up_the_rest(guarded, capsys):
    shell(guarded.home, "echo 1 > doc")
    shell(guarded.enter()[0], "mv doc src/project; touch src/project/new")
    shell(guarded.home, "rm doc")
    assert guarded.trial("keep") == 1
    assert "doc: the trial has no copy" in capsys.readouterr().err
    assert guarded.trial("keep", "--exclude", "doc") == 0
    assert os.listdir(guarded.path) == ["new"]


def test_what_a_run_only_moved_outlives_its_original_or_is_named(project, capsys):
    shell(project.path, "echo 1 > a; mkdir d; echo 2 > d/b; truncate -s 1G big; echo 3 | tee c e")
    script = "mv a a2; ln e e2; mv d d2; mv big big2; echo 4 >> c"
    assert "has moved big without" in project.run("--lazy", "--", "sh", "-c", script).stderr
    assert project.trial("list") == 0
    assert "stale" not in capsys.readouterr().out
    shell(project.path, "rm -r a d e")
    assert project.trial("list") == 0
    assert "\tstale" in capsys.readouterr().out
    assert project.trial("keep", "--force") == 0
    assert shell(project.path, "cat a2 d2/b e2 c").split() == [*"12334"]


def test_refreshing_a_split_index_is_no_conflict_with_a_lazy_trial(project):
    files = "for n in $(seq 20); do echo $n > f$n; done; touch -d yesterday f*"
    split = "git config core.splitIndex true; git update-index --split-index; git status"
    shell(project.path, f"{files}; git init -q; git add -A; git commit -qm first; {split}")
    shell(project.begin(lazy=True), "echo new > f1; git commit -qam trial")
    shell(project.path, "touch f2; git status")
    assert project.trial("keep") == 0
    assert shell(project.path, "git log -1 --format=%s; git status -s") == "trial\n"
