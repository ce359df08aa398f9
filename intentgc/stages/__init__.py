"""One file a stage: read, call, write. Only here do logic and storage meet."""
