"""Test functions and suites, and the wrappers that shift and rotate them."""
