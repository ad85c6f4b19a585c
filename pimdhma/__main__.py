from pimdhma.cli import main

main()
