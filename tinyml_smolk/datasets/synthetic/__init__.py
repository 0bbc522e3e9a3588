"""Seeded generators of synthetic signals."""
