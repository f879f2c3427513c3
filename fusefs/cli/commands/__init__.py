"""One module a command, named as it is typed. A module here needs no other mention.

It has a `LISTING`, `add_arguments(parser)` and `run(arguments)`, which returns an exit code or
None. Its docstring is its `--help`, to which `../details/` adds. An OSError that it raises is
printed as one line.
"""
