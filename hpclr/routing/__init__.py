"""Which methods solve a problem, in which order, and why."""
