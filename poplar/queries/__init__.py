"""What can be asked: a class for each kind of query, and the encodings and results."""
