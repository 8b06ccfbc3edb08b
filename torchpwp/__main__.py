from torchpwp._app.cli.main import start

start()
