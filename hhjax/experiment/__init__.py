"""What is done to a cell: stimuli, the trial, and the names of its parameters."""
