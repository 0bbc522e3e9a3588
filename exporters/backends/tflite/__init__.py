"""Writes .tflite files, sizes their arenas, and runs them on this computer."""
