"""Read a neural network from an ONNX file."""
