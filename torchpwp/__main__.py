"""Run the command as `python -m torchpwp`."""

from torchpwp._app.cli.main import start

start()
