"""From a file to ``Curves``. docs/code.md has the steps."""
