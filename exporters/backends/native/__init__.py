"""The `native` engine: a memory plan, constants and a list of kernel calls, as C."""
