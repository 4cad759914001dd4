from grabi.cli import main

main()
