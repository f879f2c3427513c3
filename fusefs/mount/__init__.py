"""Serving a FileSystem to the kernel through FUSE. This is the only asynchronous code."""
