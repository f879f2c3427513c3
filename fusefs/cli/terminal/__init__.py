"""Printing, paging and asking."""
