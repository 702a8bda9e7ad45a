from saf_cli.cli import main

main()
