"""Pages to fill an image in a bucket with."""

from tests.storage.pages.backends.s3.memory_store import pages

MIB_PAGES = 256


def filled(bucket, mib, **options):
    io = bucket.open(create=True, **options)
    io.resize(mib * MIB_PAGES)
    for number in range(mib):
        io.write(number * MIB_PAGES, pages(number + 1) * MIB_PAGES)
    io.sync()
    return io
