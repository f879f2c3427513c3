"""The fsspec protocol `fusefs`, as in "fusefs://data/a.csv::work.img"."""

from fusefs.library.fsspec.file_system import FusefsFileSystem

__all__ = ["FusefsFileSystem"]
