import pytest

from fusefs.passphrase import VARIABLE, PassphraseSource
from fusefs.storage.errors import PassphraseError
from fusefs.storage.file_block import cipher


@pytest.mark.parametrize(
    "raw",
    [
        " sécret ".encode(),
        " sécret \n".encode(),
        " sécret \r\n".encode(),
        " sécret \r\n".encode("utf-8-sig"),
        " sécret \r\n".encode("utf-16"),
        " sécret \n\n  \r\n".encode(),
    ],
)
def test_a_passfile_loses_only_its_mark_and_final_line_ends(tmp_path, raw):
    (tmp_path / "pass").write_bytes(raw)
    assert PassphraseSource(str(tmp_path / "pass"))() == " sécret "


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\n", "empty"),
        (b"\x80", "pass is not text"),
        ("secret".encode("utf-16-le"), "not text"),
        ("secret".encode("utf-32"), "not text"),
        ("a long sécret in Latin-1\n".encode("latin-1"), "not text"),
        (bytes(32), "random bytes"),
        pytest.param(b"x" * 70_000, "64 KiB", id="long"),
    ],
)
def test_an_unusable_passfile_is_refused(tmp_path, raw, cause):
    (tmp_path / "pass").write_bytes(raw)
    with pytest.raises(PassphraseError, match=cause):
        PassphraseSource(str(tmp_path / "pass"))()


def test_a_passfile_wins_over_the_environment_even_when_missing(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, "from the environment")
    assert PassphraseSource()() == "from the environment"
    with pytest.raises(PassphraseError, match="cannot read"):
        PassphraseSource(str(tmp_path / "missing"))()


def opens(made_with, given):
    context = bytes(16), cipher.KdfCost(8, 1, 1), b""
    wrapped = cipher.wrap_key(bytes(32), made_with, *context)
    return cipher.unwrap_key(wrapped, given, *context) == bytes(32)


SPELLINGS = ("caf\xe9", "cafe\u0301\r", "\ufeffcaf\xe9\r\n", "caf\xe9\n")


def test_a_mark_or_a_line_end_makes_no_other_passphrase():
    assert all(opens(made_with, given) for made_with in SPELLINGS for given in SPELLINGS)
    for other in ("caf\xe9 ", "caf\r\xe9", "\r"):
        with pytest.raises(PassphraseError, match="wrong"):
            opens("caf\xe9", other)


@pytest.mark.parametrize(
    ("made_with", "given"), [*zip(SPELLINGS, SPELLINGS, strict=True), ("a\r", "a")]
)
def test_a_key_that_was_wrapped_under_an_unclean_passphrase_still_opens(made_with, given):
    salt, cost, nonce = bytes(16), cipher.KdfCost(8, 1, 1), bytes(12)
    wrapped = nonce + cipher._stretch(made_with, salt, cost).encrypt(nonce, b"key", b"")
    assert cipher.unwrap_key(wrapped, given, salt, cost, b"") == b"key"


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"secret \r\n", "a space"),
        ("open\xa0sesame".encode(), "invisible"),
        (b"secret\nlogin: me\n", "several lines"),
        ("длинные секретные слова\r\n".encode("cp1251"), "not UTF-8"),
        ("длинные секретные слова".encode("utf-16-le"), "not UTF-8"),
    ],
)
def test_a_doubtful_passfile_is_named_when_chosen_and_when_wrong(tmp_path, capfd, raw, cause):
    (tmp_path / "pass").write_bytes(raw)
    given = PassphraseSource(str(tmp_path / "pass"), confirm=True)()
    assert cause in capfd.readouterr().err
    assert opens(given, given)
    with pytest.raises(PassphraseError, match=cause):
        opens("secret", given)


def test_what_a_shell_leaves_of_a_utf_16_file(monkeypatch):
    monkeypatch.setenv(VARIABLE, "\udcff\udcfesecret")
    with pytest.raises(PassphraseError, match="UTF-16"):
        PassphraseSource(confirm=True)()
    with pytest.raises(PassphraseError, match="UTF-16"):
        opens("secret", PassphraseSource()())
    assert opens(b"secret".decode("utf-16-le"), PassphraseSource()())
