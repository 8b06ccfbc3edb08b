from torchpwp._cli.main import start

start()
