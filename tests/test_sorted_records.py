import random

from fusefs.sorted_records import SortedRecords


def test_records_come_back_sorted_as_often_as_asked():
    rng, records = random.Random(0), SortedRecords()
    added = [rng.randbytes(rng.randrange(9)) for _ in range(50_000)]
    for record in added:
        records.add(record)
    assert list(records) == list(records) == sorted(added)
