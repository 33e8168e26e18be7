"""From workspaces, ROOT files, tables and expressions to a model and data."""
