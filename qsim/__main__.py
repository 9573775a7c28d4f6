from qsim.cli.app import main

main()
