"""The public calls: check arguments, choose sizes and a calculator, and report."""
