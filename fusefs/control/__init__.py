"""Carrying a command to whoever holds the image. It knows none by name.

`target` sends a request through `socket/` to the image's daemon, which runs it between FUSE
requests. If there is none, it opens the image through `images/` and runs the request itself.
"""
