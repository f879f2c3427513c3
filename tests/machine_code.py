"""`pytest -p tests.machine_code` uses the machine code in the tests' own process too."""

import importlib

from fusefs import compiled

compiled.prefer()
importlib.import_module("fusefs.fs.file_system")
assert not compiled.why_not_used(), compiled.why_not_used()
