"""The report of a cleaning, as JSON and as a page."""
