import pytest

from fusefs.mount.daemon.options import Options, parse_options


def test_later_words_win():
    options = parse_options(["ro,nosuid,cache=8M,nopoll", "rw,suid,commit=0.5"])
    assert options == Options(
        cache_bytes=8 << 20, commit_seconds=0.5, poll=False, kernel_flags={"suid"}
    )


def test_the_words_of_fstab_are_accepted():
    words = "defaults,noauto,user,nofail,_netdev,relatime,x-systemd.automount,comment=a,,user=me"
    assert parse_options([words]) == Options()


def test_a_value_may_hold_commas_and_backslashes():
    options = parse_options([r"snapshot=a\,b=\\,noexec"])
    assert (options.snapshot, options.kernel_flags) == ("a,b=\\", {"noexec"})
    assert options.read_only


@pytest.mark.parametrize(
    "words",
    [
        "bogus",
        "ro=1",
        "cache=1",
        "cache",
        "commit=0",
        "commit=nan",
        "branch=",
        "uid=me",
        "gid=4294967295",
        "snapshot=a,branch=b",
    ],
)
def test_a_bad_option_is_refused(words):
    with pytest.raises(ValueError, match=": "):
        parse_options([words])


def test_an_unknown_option_is_not_shown_with_its_value():
    with pytest.raises(ValueError, match="'passphrase'") as raised:
        parse_options(["passphrase=hunter2"])
    assert "hunter2" not in str(raised.value)
