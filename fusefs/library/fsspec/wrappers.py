"""What fsspec's compressors and its block cache need of the file below them."""

from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from typing import Any

from fsspec.compression import compr
from fsspec.spec import AbstractBufferedFile

from fusefs.library.files import BinaryFile


class BlockCacheFile(AbstractBufferedFile):  # type: ignore[misc]
    """`blockcache::` works only with fsspec's own class. It holds the image only to fetch."""

    def _fetch_range(self, start: int, end: int) -> bytes:
        data: bytes = self.fs.cat_file(self.path, start, end)
        return data


def make_compressors_close_our_files() -> None:
    """Else a closed compressor would keep the image locked, and what it wrote uncommitted.

    `OpenFile` and the caches add it after our `open` has returned, so the table of compressors is
    the only place to do this. Files of other file systems pass through unchanged.
    """
    for name, wrap in list(compr.items()):
        if name is not None and getattr(wrap, "func", None) is not _wrap:
            compr[name] = partial(_wrap, wrap)


def _wrap(wrap: Callable[..., Any], infile: Any, *arguments: Any, **options: Any) -> Any:
    if not (isinstance(infile, BinaryFile) and infile.is_from_fsspec):
        return wrap(infile, *arguments, **options)
    try:
        wrapper = wrap(infile, *arguments, **options)
    except BaseException:
        infile.close()
        raise
    if not hasattr(wrapper, "__dict__"):  # zstandard's, which closes the file itself.
        return wrapper
    if "close" in vars(wrapper):
        wrapper.close = partial(_close_both, wrapper.close, infile)
    elif wrapper is not infile:
        # A `close` on the instance would make a cycle, which keeps a dropped file open.
        wrapper.__class__, wrapper._fusefs_file = _closing_class(wrapper.__class__), infile
    return wrapper


@cache
def _closing_class(base: Any) -> type:
    def close(self: Any) -> None:
        _close_both(partial(base.close, self), self._fusefs_file)

    return type(base.__name__, (base,), {"close": close, "__slots__": ()})


def _close_both(close_wrapper: Callable[[], object], file: BinaryFile) -> None:
    with closing(file):
        close_wrapper()
