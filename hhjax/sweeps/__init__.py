"""Many trials at once, as a labelled dataset."""
