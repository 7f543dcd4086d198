from agpeps.app.cli import main

main()
