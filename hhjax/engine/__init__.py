"""The one driver that runs every trial, and what watches a run."""
