"""Summaries, statistics, comparison with the papers, plots and the report."""
