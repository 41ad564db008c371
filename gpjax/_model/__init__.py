"""What the user builds, and its checks."""
