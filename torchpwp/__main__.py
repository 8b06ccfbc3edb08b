from torchpwp._cli.main import main

main()
