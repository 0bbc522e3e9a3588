"""Results as rows of a label and a text, for the terminal."""
