"""The tails of Q for independent channels, where log Q is a sum of one table entry per channel.

`calculators` tabulates P(n | s), in the shape that `sizing` chooses. `statistic` and `tilting` turn
the tables into the distribution of log Q, exponentially tilted towards the threshold. Its tail is
summed by `enumeration`, `lattice`, `sampling` or `saddlepoint`, or counted in toys from `draws`.
"""
