"""Local and remote paths, folders of tables with a manifest, and crash-safe saving."""
