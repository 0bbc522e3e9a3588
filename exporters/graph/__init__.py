"""The graph that every stage of an export reads and returns, and a class for each operator in `ops`."""

from exporters.graph.node import (
    CHANNELS,
    HEIGHT,
    TIME,
    LayerField,
    Node,
    Pair,
    Quantisation,
    Shape,
    Window,
    replaced,
)
from exporters.graph.rewriting import Graph, Rule, Shared, rewrite, with_unique_names
