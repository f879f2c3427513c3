"""Running a request on an image, whether or not it is mounted.

A request is a generator over a FileSystem (`steps`, `registry`, `requests/`). `target` runs it in
this process, or sends it to the daemon that holds the image (`client`), which runs the same
generator between FUSE requests. Nothing here imports pyfuse3 or trio.
"""
