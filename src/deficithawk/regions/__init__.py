"""Region sets: what the user wrote, and the cells it stands for."""
