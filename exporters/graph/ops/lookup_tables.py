"""Several steps that together are one function of one value, which in int8 is then rounded only once."""

import numpy as np

from exporters.graph.node import Node, with_fields
from exporters.graph.ops.activations import PerStep, Relu, activation
from exporters.graph.ops.arithmetic import Add, Affine, binary, spelt_out
from exporters.graph.ops.ports import const

_NEARLY_ZERO = 1e-30
# In int16 a table has entries at these input levels, and straight lines join them.
KNOT_SPACING = 128
KNOTS = np.arange(-(2**15), 2**15 + 1, KNOT_SPACING)


@with_fields
class LookupTable(PerStep):
    steps: tuple[Node, ...]  # in running order; the first stands for the argument, and the others read only each other
    has_int16_kernel = True

    def compute(self, *values: np.ndarray) -> np.ndarray:
        made = {self.steps[0]: values[0]}
        for step in self.steps[1:]:
            operands = [made[source] for source in step.inputs]
            if step.positive_only:
                operands = [np.maximum(operands[0], np.float32(_NEARLY_ZERO))]
            made[step] = step.compute(*operands)
        return made[self.steps[-1]]

    def table(self, levels: np.ndarray) -> np.ndarray:
        """Gives the output's level for each of these levels of the input, once both are quantised."""
        assert self.quant
        values = (levels.astype(np.float32) - self.source.zero_point) * np.float32(self.source.scale)
        with np.errstate(all="ignore"):
            return self.quant.levels(np.nan_to_num(self.compute(values.reshape(1, 1, 1, -1))).ravel())

    def applied_to(self, source: Node) -> Node:
        """The steps as float nodes of their own, on `source`."""
        made = {self.steps[0]: source}
        for step in self.steps[1:]:
            inputs = tuple(made[operand] for operand in step.inputs)
            if step.positive_only:
                tiny = const(np.full((1,) * len(source.shape), _NEARLY_ZERO))
                inputs = (binary(Add, activation(Relu, inputs[0]), tiny),)
            node = step.but(inputs=inputs, shape=source.shape, name="", quant=None)
            made[step] = spelt_out(node) if isinstance(node, Affine) else node
        return made[self.steps[-1]].but(name=self.name)
