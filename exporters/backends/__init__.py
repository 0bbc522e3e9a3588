"""From a converted graph to what runs on the board."""
