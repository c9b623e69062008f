"""The `ibau` command."""
