"""Test functions, and the wrappers that shift and rotate them."""
