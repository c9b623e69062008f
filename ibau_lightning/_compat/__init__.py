"""Whatever only an earlier release needs: old import paths, and migrations of stored files."""
