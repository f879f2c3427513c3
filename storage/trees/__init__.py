"""Typed nodes, and the structures that are built from them."""
