"""Three trees of one image, edited by path and merged."""

import stat
from itertools import count

from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.merge import Rules, apply, merge
from fusefs.fs.tree.walk import Walk
from fusefs.jobs import finish
from tests.model.driver import attempt

TEXT = b"".join(b"line %d\n" % number for number in range(12))


def state_of(files):
    """Each path's mode, data, xattrs and first hard link."""
    tree, firsts, found = ImageTree(files), {}, {}
    walk = Walk(tree, tree.top())
    for node in walk:
        data = tree.read(node, 0, node.size) if stat.S_ISREG(node.mode) else tree.target(node)
        first = firsts.setdefault(node.number, walk.path)
        found[walk.path.decode()] = node.mode, data, tree.xattrs(node), first
    return found


class Editor:
    """Its methods are named after the programs that do the same."""

    def __init__(self, driver, tree):
        self.driver, self.tree = driver, tree

    def __call__(self, script):
        """Commands with semicolons between them. False if one was refused."""
        commands = (command.split() for command in script.split(";") if command.strip())
        return all(not attempt(self, (name, *map(str.encode, rest))) for name, *rest in commands)

    def mkdir(self, path):
        self.driver.make(self.tree, path, stat.S_IFDIR | 0o755)

    def put(self, path, data=TEXT):
        self.driver.make(self.tree, path, stat.S_IFREG | 0o644)
        self.driver.write(self.tree, path, 0, data.replace(b"^@", b"\0"))

    def cat(self, path):
        files, inode = self.driver.inode(self.tree, path, follow=False)
        return ImageTree(files).read(inode, 0, inode.size)

    def write(self, path, data):
        self.driver.truncate(self.tree, path, 0)
        self.driver.write(self.tree, path, 0, data.replace(b"^@", b"\0"))

    def edit(self, path, line, text):
        self.write(path, self._edited(path, line, text))

    def sed(self, path, line, text):
        """As an editor saves: a new file takes the name."""
        self.put(path + b".tmp", self._edited(path, line, text))
        self.driver.chmod(self.tree, path + b".tmp", self.driver.inode(self.tree, path)[1].mode)
        self.mv(path + b".tmp", path)

    def cp(self, source, path):
        self.put(path, self.cat(source))

    def mv(self, source, path):
        self.driver.rename(self.tree, source, path)

    def ln(self, source, path):
        self.driver.link(self.tree, source, path)

    def symlink(self, target, path):
        self.driver.make(self.tree, path, stat.S_IFLNK | 0o777, target)

    def chmod(self, mode, path):
        self.driver.chmod(self.tree, path, int(mode, 8))

    def setfattr(self, path, name, value):
        self.driver.set_xattr(self.tree, path, b"user." + name, value)

    def touch(self, path):
        self.driver.inode(self.tree, path)[1].mtime_ns = 5
        self.driver.chmod(self.tree, path, self.driver.inode(self.tree, path)[1].mode)

    def rm(self, path):
        files, inode = self.driver.inode(self.tree, path, follow=False)
        for name in list(ImageTree(files).names(inode)) if inode.is_directory else ():
            self.rm(path + b"/" + name)
        (self.driver.rmdir if inode.is_directory else self.driver.unlink)(self.tree, path)

    def state(self):
        self.driver.flush()
        return state_of(self.driver.tree(self.tree))

    def _edited(self, path, line, text):
        lines = self.cat(path).splitlines(keepends=True)
        lines[int(line) : int(line) + 1] = [text + b"\n"]
        return b"".join(lines)


class Workbench:
    def __init__(self, driver):
        self.driver, self._serials = driver, count()

    def fork(self, source=None, script=""):
        editor = Editor(self.driver, b"t%d" % next(self._serials))
        self.driver.fork(source.tree if source else b"", editor.tree)
        assert editor(script)
        return editor

    def merge(self, base, ours, theirs, **rules):
        """The plan, and a fork of ours that it has been applied to."""
        result = self.fork(ours)
        trees = [ImageTree(self.driver.tree(it.tree)) for it in (base, ours, theirs)]
        plan = finish(merge(*trees, Rules(**rules)))
        list(apply(plan, trees[2], ImageWriter(self.driver.tree(result.tree))))
        return plan, result


def seed_tree(bench):
    base = bench.fork(None, "mkdir d; mkdir d/s; mkdir e")
    for path in (b"a", b"b", b"d/f", b"d/g", b"d/s/h", b"e/i"):
        base.put(path, TEXT.replace(b"line", path))
    return base


def scramble(rng, editor, tag, kinds=()):
    """Make a few changes, and return them as a script."""
    done = []
    for serial in range(rng.randint(1, 5)):
        state = editor.state()
        files = [path for path, (mode, *_) in state.items() if stat.S_ISREG(mode)] or ["a"]
        folders = [path for path, (mode, *_) in state.items() if stat.S_ISDIR(mode)]
        file, folder = rng.choice(files), rng.choice(folders or ["d"])
        new = rng.choice(["", *(path + "/" for path in folders)]) + rng.choice("mnopq")
        line = f"{rng.randrange(12)} {tag}{serial}"
        commands = {
            "edit": f"edit {file} {line}",
            "sed": f"sed {file} {line}",
            "mv": f"mv {file} {new}",
            "rm": f"rm {file}",
            "put": f"put {new} {tag}{serial}",
            "chmod": f"chmod 755 {file}",
            "symlink": f"symlink {tag}{serial} {new}",
            "replace": f"mv {file} {rng.choice(files)}",
            "ln": f"ln {file} {new}",
            "mkdir": f"mkdir {new}",
            "mvdir": f"mv {folder} {new}",
            "rmdir": f"rm {folder}",
        }
        if editor(command := commands[rng.choice(kinds or [*commands])]):
            done.append(command)
    return "; ".join(done)
