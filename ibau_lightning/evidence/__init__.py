"""What can be known of a backdoor without its trigger, and what that adds up to."""
