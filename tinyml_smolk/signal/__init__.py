"""The signal path, stage by stage. Each stage has a C version under the same name in arduino/src/core/."""
