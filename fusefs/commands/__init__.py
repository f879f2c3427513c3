"""Each thing that can be done to an open image, written once.

The command line, the daemon and the library all run these. `command.py` says how to write one.
"""
