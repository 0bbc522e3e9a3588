"""Holds an exported model against the one that it came from."""
