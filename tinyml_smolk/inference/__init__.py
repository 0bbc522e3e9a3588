"""Running a model over a recording, and scoring it."""
