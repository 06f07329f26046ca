"""Questions about one trial: its trace, and where it ends up."""
