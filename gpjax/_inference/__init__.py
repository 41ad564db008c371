"""CLs, significance and the one limit search, for any calculator."""
