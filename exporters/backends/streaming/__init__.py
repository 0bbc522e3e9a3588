"""Rebuilds a model with a bounded receptive field as one step of a stream, so that each sample is computed once."""
