"""The Celery app, and the runner (read, filter, write) that local CLI runs use too."""
