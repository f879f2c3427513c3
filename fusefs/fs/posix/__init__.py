"""The calls of a file system, each of which checks, is charged, and changes inodes."""
