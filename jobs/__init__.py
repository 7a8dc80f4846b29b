"""Job and batch models, the ledger in Redis, file storage and settings."""
