"""Changes to a float graph that keep its result, and with `--fast` nearly keep it."""
