"""The methods, one a file, and the loop and the problem shape they share."""
