"""What several verbs share: arguments, the console, outputs and targets."""
