"""Carrying a command to whoever holds the image. It knows none by name.

`target` runs a request in this process, or sends it (`client`, `wire`) to the daemon that holds the
image, which checks it (`incoming`) and runs it between FUSE requests.
"""
