"""Files as streams of blocks, a module a format. Each is imported on first use."""
