"""A reference count for every key: the space maps, and the allocator above them."""
