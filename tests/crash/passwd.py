"""Cutting the power while the passphrase changes."""

import random

from fusefs.storage.errors import PassphraseError
from fusefs.storage.file_block.header import change_passphrase
from fusefs.storage.pages.layout import HEADER_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash import workloads
from tests.crash.faulty_io import FaultyPageIO
from tests.model.driver import PASSPHRASE, Options, open_volume


def opens(image, passphrase):
    try:
        open_volume(FaultyPageIO(image, writable=False), passphrase).close()
    except PassphraseError:
        return False
    return True


def either_copy_opens(image, passphrase):
    def without(page):
        return image[: page * PAGE_SIZE] + bytes(PAGE_SIZE) + image[(page + 1) * PAGE_SIZE :]

    return any(opens(without(page), passphrase) for page in HEADER_PAGES)


def cut_passwd_everywhere():
    io = FaultyPageIO(workloads.starting_image(Options(encrypt=True)))
    change_passphrase(io, lambda: PASSPHRASE, lambda: "new")
    winners, rng = set(), random.Random(0)
    for cut in io.cuts():
        for _ in range(12):
            after = FaultyPageIO(cut.image(rng))
            winner, loser = sorted((PASSPHRASE, "new"), key=lambda p: not opens(after.data, p))
            open_volume(after, winner).close()
            assert not either_copy_opens(after.cut_now(rng), loser)
            winners.add(winner)
    assert winners == {PASSPHRASE, "new"}
    assert not any(either_copy_opens(io.cut_now(rng), PASSPHRASE) for _ in range(12))
