"""The FastAPI gateway, the web page, and the supervisor behind `hofz serve`."""
