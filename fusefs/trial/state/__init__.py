"""What is stored for a folder beside its image, and where."""
