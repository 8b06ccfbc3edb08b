"""The options of `restore`, `ct` and the command. Importing this loads no PyTorch."""
