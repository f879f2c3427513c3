"""The control socket: where daemons listen, its frames, and its two ends."""
