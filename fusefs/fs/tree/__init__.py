"""The one resolve, walk, same, diff, copy and remove. All but diff read the host's folders too.

None recurses, and none keeps a path or a descriptor for each level. Those that take long are
generators, which yield None after each short step. Those that write yield a count of bytes after
each write, and `copy.in_steps` gathers these into steps.
"""
