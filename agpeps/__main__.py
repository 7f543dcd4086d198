from agpeps.cli.commands import main

main()
