"""Holds a model that kept an int8 .tflite's scales against that file, byte for byte."""

import numpy as np

from exporters.backends.tflite.interpreter import MicroRunner
from exporters.bundle import Port
from exporters.frontends.tflite.schema import schema, unpack


def differing_windows(original: bytes, tflite: bytes, port: Port, windows: np.ndarray) -> int:
    """`original` returns int8, and takes whatever the user's file takes."""
    theirs, ours, graph = MicroRunner(original), MicroRunner(tflite), unpack(original).subgraphs[0]
    taken, count = graph.tensors[graph.inputs[0]].type, 0
    for window in windows:
        encoded = given = port.encode(window)
        if taken == schema.TensorType.FLOAT32:
            given = port.decode(encoded)
        elif taken == schema.TensorType.UINT8:
            given = (encoded.astype(np.int16) + 128).astype(np.uint8)
        count += theirs.run([given]).tobytes() != ours.run([encoded]).tobytes()
    return count
