"""The figures that `gpjax.plot` lists."""
