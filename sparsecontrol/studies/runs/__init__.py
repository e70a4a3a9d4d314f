"""Running a study from the command line: progress, checkpoints, and the output folder."""
