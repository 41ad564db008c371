"""Models as pyhf workspaces and as Combine datacards."""
