"""The HTML report of a bench run."""
