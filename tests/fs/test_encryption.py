"""Nothing that is ever written to an encrypted image gives its contents away."""

import stat

import pytest
from blake3 import blake3

from fusefs.storage.file_block.cipher import NONCE_BYTES, SALT_BYTES, Cipher
from tests.crash.faulty_io import FaultyPageIO
from tests.model.driver import PASSPHRASE, Data, Driver, Options, open_volume

BLOCK = bytes(Data("noise", 5000))
SECRETS = [b"secret name", b"secret target", b"secret xattr", b"secret inline", b"secret snapshot"]
SECRETS += [BLOCK[100:132], blake3(BLOCK).digest()]


def work(driver):
    driver.create(b"", b"secret name")
    driver.write(b"", b"secret name", 0, b"secret inline")
    driver.set_xattr(b"", b"secret name", b"user.a", b"secret xattr")
    driver.make(b"", b"link", stat.S_IFLNK | 0o777, b"secret target")
    driver.create(b"", b"large")
    driver.write(b"", b"large", 0, BLOCK)
    driver.fork(b"", b"@secret snapshot")
    assert driver.volume.store.layers.manager.journal.counters["records"]
    driver.compact()


@pytest.mark.parametrize("encrypt", [False, True])
def test_secrets_reach_the_disk_only_without_encryption(new_driver, encrypt):
    io = FaultyPageIO()
    work(new_driver(Options(compress=False, dedup=True, encrypt=encrypt), io))
    written = b"".join(event.data for event in io.events)
    assert [secret for secret in SECRETS if secret in written] == ([] if encrypt else SECRETS)
    assert PASSPHRASE.encode() not in written


def test_two_copies_of_an_image_that_do_the_same_work_repeat_no_nonce(monkeypatch):
    sealed, real_seal = [], Cipher.seal

    def seal(*arguments):
        sealed.append(real_seal(*arguments))
        return sealed[-1]

    monkeypatch.setattr(Cipher, "seal", seal)
    io = FaultyPageIO()
    Options(encrypt=True).create(io).close()
    for _ in range(2):
        work(Driver(open_volume(FaultyPageIO(io.data))))
    assert len({message[SALT_BYTES:][:NONCE_BYTES] for message in sealed}) == len(sealed) > 50
    assert len({message[:SALT_BYTES] for message in sealed}) == 3
