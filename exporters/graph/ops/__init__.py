"""A class for each operator, by family. Beside a class stands the function that makes one and works out its shape."""

from exporters.graph.node import Node
from exporters.graph.ops.activations import *
from exporters.graph.ops.arithmetic import *
from exporters.graph.ops.attention import *
from exporters.graph.ops.lookup_tables import *
from exporters.graph.ops.movement import *
from exporters.graph.ops.ports import *
from exporters.graph.ops.recurrent import *
from exporters.graph.ops.sliding import *

# Operators that a backend's table need not cover, each with the reason.
PORTS: dict[type[Node], str] = dict.fromkeys((Input, Const, Outputs), "it computes nothing")
REWRITTEN: dict[type[Node], str] = dict.fromkeys((Affine, Layout), "a pass should have replaced it")
NATIVE_ONLY: dict[type[Node], str] = dict.fromkeys((Narrow, Widen), "only native holds float16 tensors")
