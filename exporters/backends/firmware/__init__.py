"""Assembles the sketch, and writes a model's constants for it."""
