import pytest

from fusefs.passphrase import VARIABLE, PassphraseSource
from fusefs.storage.errors import PassphraseError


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
