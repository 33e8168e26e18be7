"""pyhf workspaces as a model and data, with their nuisance parameters frozen."""

from deficithawk.adapters.workspace.loaded import LoadedWorkspace
from deficithawk.adapters.workspace.source import WorkspaceSource, open_workspace

__all__ = ["LoadedWorkspace", "WorkspaceSource", "open_workspace"]
