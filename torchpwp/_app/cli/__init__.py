"""The `torchpwp` command. Nothing heavy is imported before a command runs."""
