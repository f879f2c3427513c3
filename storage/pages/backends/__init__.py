"""Each kind of PageIO. `storage/location.py` chooses among them."""
