"""What `predict` and `forecast` share: their settings, their places and their tasks."""
