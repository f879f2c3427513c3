"""The one resolve, walk, same, diff, copy and remove, for an image's trees and the host's folders.

None recurses, and none keeps a path or a descriptor for each level. Those that take long are
generators, which yield None after each short step. Those that write yield a count of bytes after
each write, and `copy.in_steps` gathers these into steps.
"""
