"""From estimates to a decision: which policy, for whom, by which factor, and resting on what."""
