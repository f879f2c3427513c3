"""A model's tree, in an image or on the host."""

import os
import stat
from contextlib import ExitStack, closing

import pytest

from fusefs.fs.posix import attributes, content, namespace
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.transfer.folder_writer import FolderWriter
from fusefs.transfer.notes import Notes


@pytest.fixture
def build(driver, tmp_path):
    """Makes a model's tree, with none of the toolkit's writing, as an "image" or a "host" tree."""
    made = []

    def in_image(model):
        name = b"b%d" % len(made)
        driver.fork(b"", name)
        files = driver.tree(name)
        inodes, firsts = {b"": files.inode(1)}, {}
        attributes.change(files, inodes[b""], mode=0o755)
        for path, file in sorted(model.items()):
            above, _, name = path.rpartition(b"/")
            if file.identity in firsts:
                namespace.link(files, firsts[file.identity], inodes[above], name)
                continue
            owner = os.geteuid(), os.getegid()
            inode = namespace.create(files, inodes[above], name, file.mode, *owner, 0, file.target)
            inodes[path] = firsts[file.identity] = inode
            if file.data:
                content.write(files, inode, file.hole, file.data)
            if file.xattr:
                attributes.set_xattr(files, inode, b"user.x", file.xattr)
        driver.flush()
        return ImageWriter(files)

    def on_host(model):
        top, firsts = os.fsencode(tmp_path / str(len(made))), {}
        os.mkdir(top)
        os.chmod(top, 0o755)
        for path, file in sorted(model.items()):
            path = top + b"/" + path
            if (first := firsts.setdefault(file.identity, path)) != path:
                os.link(first, path, follow_symlinks=False)
            elif file.target:
                os.symlink(file.target, path)
            else:
                (os.mkdir if stat.S_ISDIR(file.mode) else os.mknod)(path, file.mode)
                os.chmod(path, file.mode)
                if file.data:
                    with open(path, "wb") as stream:
                        os.pwrite(stream.fileno(), file.data, file.hole)
                if file.xattr:
                    os.setxattr(path, "user.x", file.xattr)
        descriptor = os.open(top, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        return stack.enter_context(closing(FolderWriter(descriptor, Notes())))

    def make(kind, model):
        made.append((in_image if kind == "image" else on_host)(model))
        return made[-1]

    with ExitStack() as stack:
        yield make
