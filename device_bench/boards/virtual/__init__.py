"""The virtual board: the firmware, cross-compiled and run on an emulated Cortex-M4F."""
