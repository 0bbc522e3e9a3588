"""Calibration, int8 scales, and TensorFlow's converter."""
