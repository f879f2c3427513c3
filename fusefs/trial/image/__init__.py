"""The image that holds a folder's copy and its trials."""
