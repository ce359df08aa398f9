from intentgc.cli import main

main()
