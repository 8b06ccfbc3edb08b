"""The application: options, files, partitions, resuming, `restore`, `ct` and the command."""
