"""One short module per paper, each composed from parts."""
