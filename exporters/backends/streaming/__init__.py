"""The streaming form of a model whose outputs depend on nearby samples only: it computes each sample once."""
