"""Speaking FUSE to the kernel: the front, which answers most requests without pyfuse3."""
