"""What the writer of a repository, its models and their clients agree on."""
