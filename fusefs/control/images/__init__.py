"""Opening and making an image in this process, for a command that no daemon serves."""
