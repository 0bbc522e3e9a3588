"""Small recurrent models, written as ONNX so that every attribute can be chosen."""

import random

import numpy as np

from exporters.frontends.onnx.builder import Builder, integers

GATES = {"LSTM": 4, "GRU": 3, "RNN": 1}
FUNCTIONS = {
    "LSTM": (["Sigmoid", "Tanh", "Tanh"], ["HardSigmoid", "Tanh", "Tanh"], ["Sigmoid", "Relu", "Relu"]),
    "GRU": (["Sigmoid", "Tanh"], ["HardSigmoid", "Tanh"], ["Sigmoid", "Relu"]),
    "RNN": (["Tanh"], ["Sigmoid"], ["Relu"]),
}
DIRECTIONS = ("forward", "reverse", "bidirectional")
HEADS = ("sequence", "last state", "last step", "middle step", "mean", "max", "dense", "cell")


def layer(builder, x, kind, units, direction="forward", states=(), seed=0, gain=1.0, **attributes):
    """The node's outputs, for `x` of `(time, batch, features)`."""
    rng, sides, rows = np.random.default_rng(seed), 1 + (direction == "bidirectional"), GATES[kind] * units
    features = builder.shape(x)[2]
    weights = gain * rng.normal(size=(sides, rows, features)) / np.sqrt(features)
    recurrent = 0.5 * rng.normal(size=(sides, rows, units)) / np.sqrt(units)
    operands = (x, weights, recurrent, 0.3 * rng.normal(size=(sides, 2 * rows)), *(("", *states) if states else ()))
    count = 3 if kind == "LSTM" else 2
    return builder.op_with_outputs(kind, count, *operands, hidden_size=units, direction=direction, **attributes)


def side_by_side(builder, sequence):
    """Both directions as features, as PyTorch and Keras arrange them."""
    steps, _, batch, _ = builder.shape(sequence)
    return builder.op("Reshape", builder.transpose(sequence, 0, 2, 1, 3), integers([steps, batch, -1]))


def head(builder, outputs, name):
    sequence = side_by_side(builder, outputs[0])
    steps, _, width = builder.shape(sequence)
    weights = np.random.default_rng(1).normal(size=(width, 2))
    return {
        "sequence": lambda: sequence,
        "last state": lambda: outputs[1],
        "cell": lambda: outputs[-1],
        "last step": lambda: builder.take(sequence, 0, [steps - 1]),
        "middle step": lambda: builder.take(sequence, 0, [steps // 2]),
        "mean": lambda: builder.reduce("ReduceMean", sequence, [0]),
        "max": lambda: builder.reduce("ReduceMax", sequence, [0]),
        "dense": lambda: builder.dense(sequence, weights, np.array([0.1, -0.2])),
    }[name]()


def stack(layers, steps, ending, features=2):
    """A model of `(1, features, steps)`, and that shape. Each layer is the arguments of `layer`."""
    builder, shape = Builder(), (1, features, steps)
    x = builder.transpose(builder.input("x", shape), 2, 0, 1)
    for number, arguments in enumerate(layers):
        builder.layer = f"layer{number}"
        outputs = layer(builder, x, **{"seed": number} | arguments)
        x = side_by_side(builder, outputs[0])
    return builder.model({"y": builder.op("Reshape", head(builder, outputs, ending), integers([1, -1]))}), shape


def random_stack(seed):
    draw, rng, layers = random.Random(seed), np.random.default_rng(seed), []
    for _ in range(draw.choice([1, 1, 2, 3])):
        kind, units, direction = draw.choice(list(GATES)), draw.randint(1, 11), draw.choice(DIRECTIONS)
        sides = 1 + (direction == "bidirectional")
        functions = draw.choices(FUNCTIONS[kind], (4, 2, 1))[0] * sides
        arguments = {"kind": kind, "units": units, "direction": direction, "activations": functions, "seed": seed}
        if "HardSigmoid" in functions:
            arguments |= {"activation_alpha": [draw.choice([0.2, 1 / 6])] * sides, "activation_beta": [0.5] * sides}
        if kind == "GRU":
            arguments["linear_before_reset"] = draw.randint(0, 1)
        if draw.random() < 0.4:
            arguments["states"] = list(rng.uniform(-1, 1, (1 + (kind == "LSTM"), sides, 1, units)))
        layers.append(arguments)
    steps = draw.choice([1, 2, 17, 64, 67, 81, 101])
    return stack(layers, steps, HEADS[seed % len(HEADS)], draw.randint(1, 9))
