"""What the file system stores, as values and as bytes."""
