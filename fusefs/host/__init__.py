"""The machine that we run on: its C library, its mounts, its processes and their namespaces.

Every module here imports on any POSIX system. What only Linux has fails when it is called.
"""
