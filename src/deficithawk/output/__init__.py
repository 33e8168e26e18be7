"""Summaries, plots, the report and HEPData tables."""
