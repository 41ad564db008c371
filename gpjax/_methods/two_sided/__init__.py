"""Two-sided tests of s, which rank outcomes by P(n | s) / P(n | ŝ). An interval inverts one."""
