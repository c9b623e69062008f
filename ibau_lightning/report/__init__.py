"""The reports of `audit`, `clean` and `scan`: as JSON, as a page, and as a table of results."""
