"""Where a passphrase comes from: a file, else the environment, else a prompt."""

import codecs
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from fusefs.host import this_process
from fusefs.quoting import printable
from fusefs.storage.errors import Doubtful, PassphraseError
from fusefs.storage.location import shown

VARIABLE = "FUSEFS_PASSPHRASE"
NEW_VARIABLE = "FUSEFS_NEW_PASSPHRASE"
STANDARD_INPUT = ("-", "/dev/stdin")
_MAX_BYTES = 1 << 16
_MIN_KEY_BYTES = 16
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class PassphraseSource:
    """A callable that finds the passphrase when first asked, so a plain image never prompts."""

    def __init__(
        self,
        passfile: str | None = None,
        *,
        confirm: bool = False,
        variable: str = VARIABLE,
        flag: str = "--passfile",
        prompt: str = "Passphrase",
    ) -> None:
        self._passfile = passfile
        self.confirm = confirm
        self._from_environment = os.environ.get(variable)
        self._variable = variable
        self._flag = flag
        self._prompt = prompt
        self._remedy = f"give {flag} FILE or set {variable}"
        self._found: str | None = None

    def __call__(self) -> str:
        if self._found is None:
            self._found = self._find()
        return self._found

    def warning_if_unused(self, *, is_encrypted: bool = False) -> str | None:
        """Call once the image has been opened. A running daemon asks for no passphrase."""
        if self._found is not None or (self._passfile is None and not self._from_environment):
            return None
        problems = []
        if self._passfile not in (None, "-") and not os.path.exists(self._passfile or ""):
            problems.append(f"the passphrase file {self._passfile} does not exist")
        if not is_encrypted:
            origin = self._variable if self._passfile is None else "the passphrase file"
            problems.append(
                f"the image is not encrypted, so {origin} is not used: only --encrypt, when an "
                "image is made, protects it"
            )
        return ", and ".join(problems) or None

    @property
    def is_unused(self) -> bool:
        return self.warning_if_unused() is not None

    def _find(self) -> str:
        if self._passfile == "-" and os.isatty(0):
            passphrase = self._ask()
        elif self._passfile is not None:
            passphrase = _read_passfile(self._passfile)
        elif self._from_environment:
            passphrase = self._read_variable(os.fsencode(self._from_environment))
        else:
            passphrase = self._ask()
        if not passphrase:
            raise PassphraseError("the passphrase is empty: give one of at least one character")
        words = passphrase.strip("\r\n")
        if words != words.strip():
            passphrase = _doubtful(passphrase, "it has a space at its start or end, which counts")
        elif "\n" in words:
            passphrase = _doubtful(passphrase, "it has several lines, which all count")
        elif not words.lstrip("\ufeff").isprintable():
            passphrase = _doubtful(passphrase, "it has an invisible character, which counts")
        if self.confirm and isinstance(passphrase, Doubtful):
            with suppress(OSError):
                os.write(2, f"fusefs: the new passphrase: {passphrase.doubt}\n".encode())
        return passphrase

    def _read_variable(self, raw: bytes) -> str:
        """A variable holds no NUL, so what `$(cat FILE)` leaves of UTF-16 reads as other words."""
        text = _decode(raw, self._variable)
        if not raw.startswith(_WIDE_MARKS):
            return text
        problem = f"{self._variable} came from a UTF-16 file: give that with {self._flag} FILE"
        if self.confirm:
            raise PassphraseError(problem)
        return _doubtful(text, problem)

    def _ask(self) -> str:
        if not _has_terminal():
            raise PassphraseError(f"a passphrase is needed and no terminal can ask: {self._remedy}")
        try:
            with _turn_at_terminal():
                passphrase = _read_unseen(self._prompt)
                if passphrase and self.confirm and _read_unseen("The same again") != passphrase:
                    raise PassphraseError("the two passphrases differ: try again")
        except UnicodeError:
            raise PassphraseError(
                f"what was typed is not in the locale's encoding: set LANG, or {self._remedy}"
            ) from None
        except EOFError:
            raise PassphraseError(f"no passphrase could be read: {self._remedy}") from None
        return passphrase


def prompt_for(image: str) -> str:
    """It names the image, since both ends of a pipe may ask."""
    return f"Passphrase for {printable(shown(image))}"


@contextmanager
def _turn_at_terminal() -> Iterator[None]:
    """If both ends of a pipe asked at once, the first to finish would turn the echo back on."""
    import fcntl

    with ExitStack() as stack:
        with suppress(OSError):
            terminal = os.open(os.ttyname(2), os.O_WRONLY | os.O_NOCTTY)
            stack.callback(os.close, terminal)
            # One byte for each job, so that a suspended one holds up no other.
            fcntl.lockf(terminal, fcntl.LOCK_EX, 1, os.getpgrp())
        yield


def _read_unseen(prompt: str) -> str:
    import getpass

    try:
        return getpass.getpass(f"{prompt}: ")
    except BaseException:
        if os.isatty(2):
            os.write(2, b"\n")  # The prompt's line is still open.
        raise


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY))
    except OSError:
        return sys.stdin is not None and sys.stdin.isatty()
    return True


def _read_passfile(path: str) -> str:
    """A binary key stands for its bytes in hex, which is a passphrase that can be typed."""
    try:
        if path == "-":
            path = "standard input"
            raw = _read_standard_input()
        else:
            with open(path, "rb") as file:
                raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise PassphraseError(
            f"cannot read the passphrase file {path} ({error.strerror}): check its path and mode"
        ) from None
    if len(raw) > _MAX_BYTES:
        raise PassphraseError(f"{path} is over 64 KiB: give a file with only the passphrase")
    try:
        return _without_final_line_ends(_decode(raw, path))
    except PassphraseError as error:
        if len(raw) < _MIN_KEY_BYTES or _looks_like_text(raw):
            remedy = f"or give a key of at least {_MIN_KEY_BYTES} random bytes"
            raise PassphraseError(f"{error.strerror}, {remedy}") from None
    if _may_be_text(raw):
        return _doubtful(
            raw.hex(),
            f"{printable(path)} is not UTF-8, so it counts as a key of raw bytes: if it holds "
            "words, they match when typed only if it is saved as UTF-8",
        )
    return raw.hex()


def _doubtful(text: str, doubt: str) -> Doubtful:
    passphrase = Doubtful(text)
    passphrase.doubt = doubt
    return passphrase


@cache
def _read_standard_input() -> bytes:
    """A command that opens two images reads it once."""
    with open(0, "rb", closefd=False) as file:
        return file.read(_MAX_BYTES + 1)


def _looks_like_text(raw: bytes) -> bool:
    """In Latin-1, say, or UTF-16 with no mark. Taken for a key, it would not match when typed."""
    letters = raw.removeprefix(codecs.BOM_UTF16_LE).translate(None, b"\0\t\r\n")
    plain_count = sum(32 <= byte < 127 for byte in letters)
    return min(letters, default=32) >= 32 and plain_count >= 0.8 * len(letters)


def _may_be_text(raw: bytes) -> bool:
    """In a code page of another script, or UTF-16 with no mark. A short random key can be too."""
    is_wide = any(len(set(raw[start::2])) <= 3 for start in (0, 1))
    return is_wide or min(raw.translate(None, b"\t\r\n"), default=32) >= 32


def _without_final_line_ends(text: str) -> str:
    """Blank lines at the end go too. Spaces on the passphrase's own line stay, as at a prompt."""
    body = text.rstrip()
    return body + text[len(body) :].partition("\n")[0].partition("\r")[0]


def _decode(raw: bytes, origin: str) -> str:
    """NULs betray another encoding, and would make a passphrase that nobody can type."""
    with suppress(UnicodeError):
        text = raw.decode("utf-16" if raw.startswith(_WIDE_MARKS) else "utf-8-sig")
        if "\0" not in text:
            return text
    raise PassphraseError(f"the passphrase in {origin} is not text in UTF-8: save it as that")


def erase_from_environment() -> None:
    for variable in (VARIABLE, NEW_VARIABLE):
        this_process.erase_variable(variable)
