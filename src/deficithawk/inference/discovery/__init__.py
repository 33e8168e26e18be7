"""The paper's two-step construction: a core's lower limit, joined to a hawk's upper limit."""
