"""The tails of Q for independent channels, where log Q is a sum of table entries."""
