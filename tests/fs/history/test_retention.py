"""Which automatic snapshots stay, under any clock, and how much space they hold."""

import errno
import random
import time

import pytest

import fusefs
from fusefs.cli import main
from tests import releases
from tests.cli.running import run_cli
from tests.fs.records.policies import HOUR, PERIODS, START, modelled


@pytest.mark.parametrize("seed", range(10))
def test_pruning_after_each_snapshot_keeps_what_the_model_does(seed, image, monkeypatch):
    rng, times, named = random.Random(seed), [START], set()
    policy = {rule: rng.randint(1, 5) for rule in rng.sample(["last", *PERIODS], rng.randint(1, 5))}
    monkeypatch.setattr(time, "time_ns", lambda: times[-1])
    with fusefs.open(image) as fs:
        fs.set(keep=",".join(f"{rule}:{count}" for rule, count in policy.items()))
        for _ in range(60):
            times.append(times[-1] + int(rng.choice((0.1, 0.5, 7, 100, 900)) * HOUR))
            if rng.random() < 0.1:
                named.add(fs.snapshot().name)
            fs.snapshot(str(times[-1]), automatic=True)
            fs.prune()
            assert set(fs.snapshots()) == named | set(map(str, modelled(policy, times[1:])))
    assert main(["fsck", str(image)]) == 0


@pytest.mark.parametrize(
    ("pair", "example"),
    [
        *((f"auto_snapshot={text}", "5m") for text in ("5", "", "-1m", "0s", "5ms", "1month")),
        *((f"keep={text}", "last:30") for text in ("", "30", "last:0", "dayly:7", "last:1,last:9")),
        ("colour=on", "auto_snapshot, keep"),
    ],
)
def test_a_bad_setting_is_refused_with_a_good_one(pair, example, image, capsys):
    before = image.read_bytes()
    assert main(["set", str(image), pair]) == 1
    assert example in capsys.readouterr().err
    assert image.read_bytes() == before


@pytest.fixture
def churned(image):
    """Each of five automatic snapshots alone holds a mebibyte, under two names."""
    with fusefs.open(image) as fs:
        (fs.root / "shared").write_bytes(random.Random(9).randbytes(2 << 20))
        for number in range(5):
            (fs.root / "file").write_bytes(random.Random(number).randbytes(1 << 20))
            (fs.root / "file").clone("/copy")
            fs.snapshot(f"s{number}", automatic=True)
            (fs.root / "copy").unlink()
        (fs.root / "file").unlink()
        yield fs


def test_a_size_is_what_deleting_frees(churned):
    assert {size >> 16 for size in churned.snapshot_sizes().values()} == {16}
    churned.branch("also", snapshot="s1")
    sizes, info = churned.snapshot_sizes(), churned.info()
    assert (sizes["s1"], info["snapshot_bytes"] >> 20) == (0, 4)
    churned.delete_snapshot("s2")
    churned.snapshot_sizes()
    assert info["used_bytes"] - churned.info()["used_bytes"] == pytest.approx(sizes["s2"], rel=0.05)


def test_freeing_spares_the_renamed_the_open_and_the_newest(churned):
    churned.rename_snapshot("s0", "s0")
    with (churned.snapshots()["s1"] / "file").open("rb"):
        with pytest.raises(OSError, match=r"only 2\.0 MiB") as raised:
            churned.prune(free="3M")
        assert raised.value.errno == errno.ENOSPC
        assert churned.prune(free="1.5M", dry_run=True) == ["s2", "s3"]
        assert churned.prune(free="1M") == ["s2"]
        assert churned.set(keep="last:1") == ["s3"]
    assert list(churned.snapshots()) == ["s0", "s1", "s4"]


def test_deleting_several_is_all_or_nothing(churned):
    with pytest.raises(FileNotFoundError):
        churned.delete_snapshot("s0", "typo")
    with pytest.raises(FileExistsError):
        churned.rename_snapshot("s0", "s1")
    churned.delete_snapshot("s1", "s3", "s1")
    assert list(churned.snapshots()) == ["s0", "s2", "s4"]


def test_an_unchanged_tree_gets_no_snapshot(image):
    with fusefs.open(image) as fs, (fs.root / "gone").open("wb") as orphan:
        (fs.root / "gone").unlink()
        first = fs.snapshot(if_changed=True)
        fs.branch("side").joinpath("other").touch()
        assert fs.snapshot(branch="side", if_changed=True) != first
        orphan.write(b"more")
        assert fs.snapshot(if_changed=True) == first
        (fs.root / "new").touch()
        assert fs.snapshot(if_changed=True) != first
        assert len(fs.snapshots()) == 3


def test_each_branch_has_its_own_retention(image):
    with fusefs.open(image) as fs:
        fs.branch("side")
        for name in ("main1", "main2", "side1", "side2"):
            fs.snapshot(name, branch="side" if "side" in name else None, automatic=True)
        assert fs.prune(keep="last:1") == ["main1", "side1"]


def test_settings_and_flags_outlast_a_rollback_and_a_repair(image):
    data = b"to be damaged " * 500
    assert main(["mkfs", str(image), "--force", "--compress", "none"]) == 0
    with fusefs.open(image) as fs:
        (fs.root / "file").write_bytes(data)
        fs.snapshot("first", automatic=True)
        fs.set(auto_snapshot="5m", keep="daily:3")
        core = fs._session.fs
        with core.store.transaction() as transaction:
            core.batch.catalog.update_settings(transaction, {"of_the_future": "yes"})
        fs.rollback("first")
    image.write_bytes(image.read_bytes().replace(data, data.upper()))
    assert [main(["fsck", str(image), flag]) for flag in ("-y", "-n")] == [1, 0]
    with fusefs.open(image) as fs:
        stored = {"auto_snapshot": "5m", "keep": "daily:3", "of_the_future": "yes"}
        assert fs._session.fs.batch.catalog.settings() == stored
        fs.snapshot("second", automatic=True)
        assert fs.prune(keep="last:1") == ["first"]


def test_an_automatic_snapshot_does_not_stand_in_for_a_named_one(image):
    with fusefs.open(image) as fs:
        automatic = fs.snapshot(automatic=True)
        named = fs.snapshot("release", if_changed=True)
        assert named != automatic
        assert named.name == "release"
        assert fs.snapshot("again", if_changed=True) == named


@releases.since("1.1")
def test_a_release_that_knows_no_yearly_keeps_all(tmp_path, release):
    run_cli("mkfs", image := tmp_path / "first.img", **release)
    with fusefs.open(image) as fs:
        fs.set(keep="yearly:3")
        for name in "abc":
            fs.snapshot(name, automatic=True)
    assert run_cli("snapshot", "prune", image, **release).stdout == ""
    stream = run_cli("send", image, "--all", text=False).stdout
    run_cli("receive", tmp_path / "old.img", input=stream, text=False, **release)
    assert main(["fsck", str(tmp_path / "old.img")]) == 0
    run_cli("receive", tmp_path / "new.img", input=stream, text=False)
    with fusefs.open(tmp_path / "new.img") as fs:
        assert (fs.info()["keep"], fs.prune()) == ("yearly:3", ["b"])
    run_cli("set", image, "keep=all", **release)
    with fusefs.open(image) as fs:
        assert fs.info()["keep"] == "all"
