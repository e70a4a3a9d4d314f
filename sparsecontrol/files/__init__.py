"""Text, archives and child processes, with errors that name the file."""
