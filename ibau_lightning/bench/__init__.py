"""`ibau bench`: plans, cells and tables."""
