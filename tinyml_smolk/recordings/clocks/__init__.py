"""Finds when each row of a file was sampled."""
