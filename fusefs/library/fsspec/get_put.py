"""fsspec's `get` and `put`, between an image and the host."""

import errno
import os
import posixpath
from collections.abc import Iterator
from typing import Any

from fusefs.library.fsspec.move_copy import make_link
from fusefs.library.fsspec.paths import Pair
from fusefs.library.path import Path


def get(fs: Any, root: Path, found: list[Pair], callback: Any, options: dict[str, Any]) -> None:
    links = _links_on_host(root, found)
    for _, target in found:
        refuse_image(root, target)
    for source, target, progress in _with_progress(found, callback):
        if target not in links:
            fs.get_file(source, target, callback=progress, **options)
    for target, text in links.items():
        if os.path.islink(target):
            os.unlink(target)
        os.symlink(text, target)


def put(fs: Any, root: Path, found: list[Pair], callback: Any, options: dict[str, Any]) -> None:
    entered = {os.path.dirname(source) for source, _ in found}
    for source, _ in found:
        refuse_image(root, source)
    for source, target, progress in _with_progress(found, callback):
        if os.path.islink(source) and not os.path.isfile(source) and source not in entered:
            make_link(root / target, os.readlink(source))
        else:
            fs.put_file(source, target, callback=progress, **options)


def refuse_image(root: Path, host_path: Any) -> None:
    if root._session.image.is_at(host_path):
        reason = "that file is the image itself: leave it out, or choose another name"
        raise OSError(errno.EINVAL, reason, os.fspath(host_path))


def _with_progress(found: list[Pair], callback: Any) -> Iterator[tuple[str, str, Any]]:
    callback.set_size(len(found))
    for source, target in callback.wrap(found):
        with callback.branched(source, target) as progress:
            yield source, target, progress


def _links_on_host(root: Path, found: list[Pair]) -> dict[str, str]:
    """A symlink to a folder leads to that folder's copy, and never to the rest of the host."""
    entered = {posixpath.dirname(source) for source, _ in found}
    folders = {root / source: target for source, target in found if (root / source).is_dir()}
    links = [path for path in folders if path.is_symlink() and str(path) not in entered]
    copies = {path.resolve(): folders[path] for path in folders.keys() - links}
    texts = {}
    for link in links:
        if link.resolve() in copies:
            target = folders[link]
            texts[target] = os.path.relpath(copies[link.resolve()], os.path.dirname(target))
        elif any(link.iterdir()):
            reason = "the symlink leads to a folder that is not being copied: get that by its name"
            raise OSError(errno.EXDEV, reason, str(link))
    return texts
