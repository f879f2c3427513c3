import pytest

from fusefs.sizes import format_size, parse_size


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [
        ("4096", 4096),
        ("12b", 12),
        ("64M", 64 << 20),
        ("64mb", 64 << 20),
        ("10GiB", 10 << 30),
        ("1.5t", 3 << 39),
        ("2 K", 2048),
        ("1Gi", 1 << 30),
        (".5G", 1 << 29),
        ("5.g", 5 << 30),
        ("1\u00a0gig", 1 << 30),
        ("2 Megabytes", 2 << 20),
        ("1_000 bytes", 1000),
        ("7.000000000000000001E", (7 << 60) + 1),
    ],
)
def test_units_are_exact_powers_of_1024(text, size_bytes):
    assert parse_size(text) == size_bytes


@pytest.mark.parametrize(
    "text", ["", "M", "-1M", "0", "1.5", "1e9", "1X", "1iB", "8E", "٣M", "inf", ".G", "1Gii"]
)
def test_what_is_not_a_size_is_refused(text):
    with pytest.raises(ValueError, match=r"not a size|out of range"):
        parse_size(text)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("1,5G", "write 1.5G or 15G"),
        ("1,500M", "write 1.500M or 1500M"),
        ("1,000,000", "thousands"),
        ("1 000M", "thousands"),
        ("+1G", "the whole amount"),
        ("50%", "the whole amount"),
        ("1.5", "add a unit"),
    ],
)
def test_an_ambiguous_size_is_refused_with_its_cause(text, remedy):
    with pytest.raises(ValueError, match=remedy):
        parse_size(text)


def test_sizes_print_in_the_largest_unit_that_fits():
    sizes = [0, 1023, 1024, 3 << 19, 5 << 40]
    assert list(map(format_size, sizes)) == ["0 B", "1023 B", "1.0 KiB", "1.5 MiB", "5.0 TiB"]
