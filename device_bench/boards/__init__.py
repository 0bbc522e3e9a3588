"""The real board and the virtual one."""
