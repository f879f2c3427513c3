from itertools import product

from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.member_names import relative


def outcome(*arguments):
    try:
        return relative(*arguments)
    except ArchiveError:
        return None


def test_an_earlier_path_changes_neither_a_result_nor_a_refusal():
    names = [b"/".join(parts) for parts in product((b"a", b"", b".", b".."), repeat=5)]
    for name, earlier in product(names, (b"a", b"a/a", b"a/a/a", b"a/a/a/a/a")):
        assert outcome(name, earlier) == outcome(name)
    assert outcome(b"a/a/../x", b"a/a/x") is None
