"""A reader for each input format. Each gives a graph, and what the file says of its signal."""
