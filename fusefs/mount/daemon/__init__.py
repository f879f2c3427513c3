"""The process that holds a mount: its start and end, its request loop, timers and commands."""
