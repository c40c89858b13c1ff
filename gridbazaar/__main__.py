from gridbazaar.cli import main

main()
