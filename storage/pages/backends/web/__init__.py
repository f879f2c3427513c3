"""An image's file on any web server that honours ranges. It can only be read."""
