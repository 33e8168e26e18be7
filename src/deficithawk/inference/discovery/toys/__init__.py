"""The toys of a profile core: what they are drawn from, and how they are aimed at the tails."""
