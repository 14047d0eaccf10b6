"""Reads what jqpso 0.1 stored. Its digests cannot change, so nothing here does either."""
