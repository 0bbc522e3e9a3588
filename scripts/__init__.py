"""Scripts that check the system and train the bundled models."""
