"""Changes to stored rows and schemas."""
