"""Every reader of users' files: a file for each format."""
