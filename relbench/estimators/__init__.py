"""One method a file, with the searches and intervals that they share."""
