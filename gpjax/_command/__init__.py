"""The `gpjax` command."""
