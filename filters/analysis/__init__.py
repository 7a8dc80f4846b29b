"""What can be said about a filter without a signal: its responses, its report and its figures."""
