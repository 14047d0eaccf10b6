"""Specs, the plan of tiles, the store, and local and cluster execution."""
