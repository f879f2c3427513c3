"""Running the hot modules as machine code, which setup.py has mypyc make where it can.

The machine code is a cache of the source, as a .pyc file is: it is used only if every one of these
modules is just as it was when compiled. Only the command uses it. A program that imports the
library runs the source, where signals, tracebacks and debuggers work as it expects.
"""

import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, ExtensionFileLoader, ModuleSpec

SWITCH = "FUSEFS_COMPILED"  # 0: neither make nor use it. 1: installing fails without it.
FOLDER = "_machine_code"
STAMP = "stamp" + EXTENSION_SUFFIXES[0] + ".txt"

# Compiled code calls these directly and checks their annotations as it runs. So a class of theirs
# has no subclass elsewhere, takes no attribute that it does not declare, and cannot be patched.
_MODULES_BY_PACKAGE = {
    "mount": "calls file_calls privileges syncing",
    "mount.wire": "answers front protocol",
    "mount.cache": "host_files late_times listings lookup_counts nodes open_files status views",
    "fs": "file_system",
    "fs.lazy": "overlay sightings",
    "fs.posix": "attributes content links namespace orphans xattrs",
    "fs.batch": "batch costs extents file_maps orphan_set tree tree_state writeback",
    "fs.records": "catalog dirty_data inode items limits",
    "storage": "checkpoint cursor dedup page_id page_recycler",
    "storage.space": "account policy",
    "storage.trees": "btree btree_writer data_blocks guard page_sums sparse_bitmap tree_node",
    "storage.transactions": "cached_extent journal journal_record manager node_cache transaction",
    "storage.counts": "data_map metadata_map page_allocator space_map",
    "storage.file_block": "codec entry extent_map file_block free_pool key_table paged_table "
    "parts placer reader",
    "storage.check": "patient_cache",
    "storage.pages": "block_cache latch layout page_cache read_ahead",
    "storage.pages.backends": "bulk",
}
MODULES = [
    f"fusefs.{package}.{name}"
    for package, names in _MODULES_BY_PACKAGE.items()
    for name in names.split()
]

_HERE = os.path.dirname(__file__)


def source_of(module: str) -> str:
    return os.path.join(_HERE, *module.split(".")[1:]) + ".py"


def file_name_of(module: str) -> str:
    return module.replace(".", "-")


def fingerprint() -> str:
    from xxhash import xxh3_128

    digest = xxh3_128()
    for module in MODULES:
        with open(source_of(module), "rb", buffering=0) as source:
            digest.update(source.read())
    return digest.hexdigest()


def why_not_usable() -> str | None:
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH} is 0"
    try:
        with open(os.path.join(_HERE, FOLDER, STAMP)) as stamp:
            is_current = stamp.read() == fingerprint()
    except OSError:
        return "it is still being compiled, or was installed without a C compiler"
    return None if is_current else "its source has changed since it was installed"


class _Finder:
    """It decides at the first import of a hot module, so other commands pay nothing."""

    def __init__(self) -> None:
        self.why_not: str | None = "it was not started as the command"
        self._has_decided = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MODULES:
            return None
        if not self._has_decided:
            self._has_decided, self.why_not = True, why_not_usable()
        if self.why_not:
            return None
        file = os.path.join(_HERE, FOLDER, file_name_of(name) + EXTENSION_SUFFIXES[0])
        return ModuleSpec(name, ExtensionFileLoader(name, file), origin=file)


_FINDER = _Finder()


def prefer() -> None:
    """Use the machine code from now on, unless some of the source is loaded already."""
    if sys.modules.keys().isdisjoint(MODULES):
        sys.meta_path.insert(0, _FINDER)


def why_not_used() -> str | None:
    return _FINDER.why_not
