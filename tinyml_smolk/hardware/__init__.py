"""A record for each sensor and board."""
