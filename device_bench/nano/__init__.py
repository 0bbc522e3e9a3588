"""`smolk flash` and `smolk doctor`."""
