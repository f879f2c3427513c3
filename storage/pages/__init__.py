"""The bottom of the stack: the image as pages, their cache, and where they are kept."""
