"""Chooses the columns that hold a model's channels."""
