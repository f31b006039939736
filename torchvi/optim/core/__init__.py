"""The bookkeeping that all methods share: closures, snapshots, domains and checkpoints."""
