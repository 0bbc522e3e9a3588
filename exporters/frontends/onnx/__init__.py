"""From an ONNX model to a channels-last graph."""
