"""Elements as files list them, of any shape, before they become one kind of cell."""
