"""fusefs: a crash-safe POSIX file system in one file.

with fusefs.open("work.img", create=True) as fs:
    (fs.root / "a.txt").write_text("hello")
"""

TYPE_CHECKING = False  # Every command imports this module, so it loads nothing, not even `typing`.

__all__ = [
    "Change",
    "ConflictError",
    "DamageError",
    "ImageBusyError",
    "ImageError",
    "MemoryPageIO",
    "PageIO",
    "PassphraseError",
    "Path",
    "Version",
    "Volume",
    "fork",
    "mounted",
    "open",
]

if TYPE_CHECKING:
    from fusefs.failures import ConflictError
    from fusefs.library.mounting import mounted
    from fusefs.library.opening import open
    from fusefs.library.path import Path
    from fusefs.library.temporary_fork import fork
    from fusefs.library.volume import Change, Version, Volume
    from fusefs.storage import MemoryPageIO, PageIO
    from fusefs.storage.errors import DamageError, ImageBusyError, ImageError, PassphraseError
else:
    _HOMES = {
        "Change": "fusefs.library.volume",
        "ConflictError": "fusefs.failures",
        "MemoryPageIO": "fusefs.storage",
        "PageIO": "fusefs.storage",
        "Path": "fusefs.library.path",
        "Volume": "fusefs.library.volume",
        "Version": "fusefs.library.volume",
        "fork": "fusefs.library.temporary_fork",
        "mounted": "fusefs.library.mounting",
        "open": "fusefs.library.opening",
    }

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'fusefs' has no attribute {name!r}")
        from importlib import import_module

        return getattr(import_module(_HOMES.get(name, "fusefs.storage.errors")), name)

    def __dir__():
        return list(__all__)
