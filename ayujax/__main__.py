from ayujax.cli import main

main()
