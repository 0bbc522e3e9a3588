"""Boards, real and virtual."""

import tinyml_smolk  # noqa: F401  # which keeps the released module paths working
