"""What the fit of every defence shares: its context, the guard and the checkpoint schema."""
