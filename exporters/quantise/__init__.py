"""Calibrates a float graph, and converts it to int8 or float16."""
